using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Asks the server for the UTF-8 form of every character of an encoding. .NET's own tables cannot be used, because they
/// differ from the server's and lack some of its encodings.
/// </summary>
internal static class CharacterTable
{
    /// <summary>
    /// Returns the length in bytes of a character that is not ASCII, given its first byte. Apart from UTF-8, every server
    /// encoding with multibyte characters that cdc reads is of the EUC family.
    /// </summary>
    public static int WidthOf(string encoding, byte first) => (encoding, first) switch
    {
        ("EUC_TW", 0x8E) => 4,
        ("EUC_JP" or "EUC_JIS_2004", 0x8F) => 3,
        _ => encoding.StartsWith("EUC_", StringComparison.Ordinal) ? 2 : 1,
    };

    /// <summary>
    /// Reads each character as it is stored and as UTF-8. Where two characters have the same UTF-8 form, the one that the
    /// server converts that form back to comes first.
    /// </summary>
    public static async Task<List<(byte[] Stored, byte[] Utf8)>> ReadAsync(
        NpgsqlConnection connection, string encoding, CancellationToken cancellationToken)
    {
        // A plain query would fail at the first character that has no conversion, but a DO block can catch that error.
        // A block cannot return a result, so it leaves one in a setting.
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
        var rows = await connection.QueryAsync(
            "select current_setting('cdc.characters')", [], row => row.GetString(0), cancellationToken);
        var text = rows[0];
        await connection.ExecuteAsync("commit", cancellationToken);

        // Each entry is "rank:stored:utf8". The rank is 1 for a character that converts back to itself, so those sort first.
        return text.Split(' ')
            .Order(StringComparer.Ordinal)
            .Select(entry => entry.Split(':'))
            .Select(fields => (Convert.FromHexString(fields[1]), Convert.FromHexString(fields[2])))
            .ToList();
    }

    /// <summary>Returns a query that lists, in hex, the byte sequences beyond ASCII that may be characters of the encoding.</summary>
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
        var halfWidth = WidthOf(encoding, 0x8F) == 3
            ? " union all select '8e' || to_hex(low) from generate_series(161, 223) low"
            : "";
        return $"select prefix || to_hex(high) || to_hex(low) from unnest(array[{prefixes}]) prefix, "
            + $"generate_series(161, 254) high, generate_series(161, 254) low{halfWidth}";
    }
}
