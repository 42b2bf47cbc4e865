using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>Asks the server for the UTF-8 of every character of an encoding. .NET's own tables differ from the server's, and lack some of its encodings.</summary>
internal static class CharacterTable
{
    /// <summary>The length of a character that is not ASCII, by its first byte. The EUC family has all the server encodings with more than one byte.</summary>
    public static int WidthOf(string encoding, byte first) => (encoding, first) switch
    {
        ("EUC_TW", 0x8E) => 4,
        ("EUC_JP" or "EUC_JIS_2004", 0x8F) => 3,
        _ => encoding.StartsWith("EUC_", StringComparison.Ordinal) ? 2 : 1,
    };

    /// <summary>Where two characters have the same UTF-8, the one that the server converts it back to comes first.</summary>
    public static async Task<List<(byte[] Stored, byte[] Utf8)>> ReadAsync(NpgsqlConnection connection, string encoding, CancellationToken cancellationToken)
    {
        // Only a block can go on after a character that has no conversion, and a setting is its one way to return anything.
        await connection.ExecuteAsync(
            $"""
            begin;
            set local search_path = {SessionSettings.OwnPath};
            do $$
            declare
                stored bytea;
                utf8 bytea;
                place int;
                pairs text[] := array[]::text[];
            begin
                for stored in select decode(code, 'hex') from ({CodesSql(encoding)}) codes (code) loop
                    begin
                        utf8 := convert(stored, getdatabaseencoding(), 'UTF8');
                        place := cardinality(pairs) + 1;
                        pairs[place] := '2:' || encode(stored, 'hex') || ':' || encode(utf8, 'hex');
                        if convert(utf8, 'UTF8', getdatabaseencoding()) = stored then
                            pairs[place] := '1' || substr(pairs[place], 2);
                        end if;
                    exception when untranslatable_character or character_not_in_repertoire then
                        null;
                    end;
                end loop;
                perform set_config('cdc.characters', array_to_string(pairs, ' '), true);
            end $$
            """,
            cancellationToken);
        var text = (await connection.QueryAsync("select current_setting('cdc.characters')", [], row => row.GetString(0), cancellationToken))[0];
        await connection.ExecuteAsync("commit", cancellationToken);
        return [.. text.Split(' ').Order(StringComparer.Ordinal).Select(pair => pair.Split(':')).Select(pair => (Convert.FromHexString(pair[1]), Convert.FromHexString(pair[2])))];
    }

    private static string CodesSql(string encoding)
    {
        if (WidthOf(encoding, 0xA1) == 1)
            return "select to_hex(only_byte) from generate_series(128, 255) only_byte";
        var prefixes = encoding switch
        {
            "EUC_TW" => "'', '8ea1', '8ea2', '8ea3', '8ea4', '8ea5', '8ea6', '8ea7'",
            "EUC_JP" or "EUC_JIS_2004" => "'', '8f'",
            _ => "''",
        };
        var halfWidth = WidthOf(encoding, 0x8F) == 3 ? " union all select '8e' || to_hex(low) from generate_series(161, 223) low" : "";
        return $"select prefix || to_hex(high) || to_hex(low) from unnest(array[{prefixes}]) prefix, generate_series(161, 254) high, generate_series(161, 254) low{halfWidth}";
    }
}
