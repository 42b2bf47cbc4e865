using System.Globalization;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Imports which columns are sent, how they are masked, and which of them are the key.</summary>
internal static partial class ColumnImport
{
    private const string Mappers = "debezium.columnMappers";

    private static readonly string[] Algorithms =
    [
        "MD5", "SHA", "SHA-1", "SHA-256", "SHA-384", "SHA-512", "SHA3-256", "SHA3-384", "SHA3-512",
    ];

    public static void Apply(Connector connector, JsonObject format)
    {
        var (key, included, excluded) = TableLists.ReadPair(connector, "column", "debezium.includeColumns or excludeColumns");
        if (included is [])
            connector.Block(key, "it includes no column. Set debezium.includeColumns");
        format.PutList("includeColumns", included);
        format.PutList("excludeColumns", excluded);

        // A column gets only the first mapper that matches it, and this is Debezium's order.
        AddLengths(connector, format, Truncation(), "truncate");
        AddLengths(connector, format, Mask(), "mask");
        var addsTypes = Add(connector, format, "column.propagate.source.type", "columns", new() { ["sourceType"] = true });
        addsTypes |= Add(connector, format, "datatype.propagate.source.type", "types", new() { ["sourceType"] = true });
        var hashes = AddHashes(connector, format);
        if (hashes)
            connector.Note($"{Mappers} holds the salt of each hash. Keep the file private, or replace the salt with a reference.");
        if (hashes && addsTypes)
            connector.Note("As in Debezium, a column whose source type is propagated is not hashed. Check that no column is in both.");
        AddKeys(connector, format);
    }

    private static IEnumerable<Match> KeysLike(Connector connector, Regex pattern) =>
        connector.KeysUnder("column.").Select(key => pattern.Match(key)).Where(match => match.Success);

    /// <summary>Debezium has no fixed order within one kind. The shortest length goes first here, since it shows the least.</summary>
    private static void AddLengths(Connector connector, JsonObject format, Regex pattern, string setting)
    {
        foreach (var key in KeysLike(connector, pattern).OrderBy(LengthOf))
            Add(connector, format, key.Value, "columns", new() { [setting] = LengthOf(key) });

        static int LengthOf(Match key) => int.Parse(key.Groups["length"].ValueSpan, CultureInfo.InvariantCulture);
    }

    private static bool AddHashes(Connector connector, JsonObject format)
    {
        var hasAny = false;
        foreach (var key in KeysLike(connector, Hash()).OrderBy(key => key.Groups["v2"].Success))
        {
            var mapper = new JsonObject();
            mapper.PutLiteral("hash", key.Groups["algorithm"].Value);
            mapper.PutLiteral("salt", key.Groups["salt"].Value);
            mapper["hashVersion"] = key.Groups["v2"].Success ? 2 : 1;
            hasAny |= Add(connector, format, key.Value, "columns", mapper);
            if (!Algorithms.Contains(key.Groups["algorithm"].Value, StringComparer.OrdinalIgnoreCase))
                connector.Block(key.Value, $"cdc has only the hashes {string.Join(", ", Algorithms)}. Choose one in {Mappers}");
            if (References.AreIn(key.Groups["salt"].Value))
                connector.Block(key.Value, $"its salt looks like a reference, which Connect leaves as it is in a name. Check {Mappers}");
        }

        return hasAny;
    }

    private static bool Add(Connector connector, JsonObject format, string key, string selector, JsonObject mapper)
    {
        if (connector.Expressions(key, Mappers) is not [_, ..] expressions)
            return false;
        mapper.PutList(selector, expressions);
        format.Append("columnMappers", mapper);
        return true;
    }

    /// <summary>
    /// Debezium's key has the columns of every entry that matches a table, and cdc takes only the first such entry. So the
    /// entries for plain names go first, each with the columns of all that match it.
    /// </summary>
    private static void AddKeys(Connector connector, JsonObject format)
    {
        var entries = ReadKeys(connector);
        var tables = entries.Select(entry => entry.Table).Distinct().ToList();
        foreach (var table in tables.OrderByDescending(PlainTable().IsMatch))
        {
            var name = PlainTable().IsMatch(table) ? table.Replace(@"\", "", StringComparison.Ordinal) : null;
            var columns = entries
                .Where(entry => entry.Table == table || (name is not null && TableLists.Matches(entry.Table, name)))
                .Select(entry => $"/{entry.Column}/")
                .Distinct();
            format.Child("keyColumns").PutList($"/{table}/", columns);
        }

        if (tables.Count(table => !PlainTable().IsMatch(table)) > 1)
            connector.Guess("No table matches two expressions of message.key.columns. If one does, give it an entry of its own, first.");
    }

    private static List<(string Table, string Column)> ReadKeys(Connector connector)
    {
        const string Key = "message.key.columns";
        const string Target = "debezium.keyColumns";
        const StringSplitOptions Tidy = StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries;
        var entries = new List<(string, string)>();
        foreach (var entry in connector.Map(Key, Target)?.Split(';', Tidy) ?? [])
        {
            // Debezium joins the table and each column into one expression, which a bare | would split in another place.
            if (entry.Split(':', Tidy) is not [var written, var columns] || JavaRegex.HasAlternatives(entry))
            {
                connector.Block(Key, $"an entry is not of the form table:column,column. Set {Target}");
                continue;
            }

            if (connector.Translate(Key, written, Target) is not { } table || TableLists.Supported(connector, Key, [table]) is [])
                continue;
            var translated = columns.Split(',', Tidy).Select(column => connector.Translate(Key, column, Target));
            entries.AddRange(translated.OfType<string>().Select(column => (table, column)));
        }

        return entries;
    }

    [GeneratedRegex(@"^column\.truncate\.to\.(?<length>[0-9]{1,9})\.chars\z")]
    private static partial Regex Truncation();

    [GeneratedRegex(@"^column\.mask\.with\.(?<length>[0-9]{1,4})\.chars\z")]
    private static partial Regex Mask();

    [GeneratedRegex(@"^column\.mask\.hash\.(?<v2>v2\.)?(?<algorithm>[^.]+)\.with\.salt\.(?<salt>.+)\z")]
    private static partial Regex Hash();

    [GeneratedRegex(@"^\w+\\?\.\w+\z")]
    private static partial Regex PlainTable();
}
