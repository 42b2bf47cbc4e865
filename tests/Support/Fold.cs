using System.Text.Json;
using System.Text.Json.Nodes;

namespace CdcService.Support;

/// <summary>Applies events in the order given, as a consumer would, to compare the result with the tables.</summary>
public sealed class Fold
{
    private readonly Dictionary<string, Dictionary<string, JsonObject>> _tables = [];
    private readonly HashSet<string> _keyless = [];

    public IEnumerable<string> Tables => _tables.Keys;

    public static Fold Of(IEnumerable<string> events)
    {
        var fold = new Fold();
        foreach (var line in events)
            fold.Add(line);
        return fold;
    }

    /// <summary>The text of a value with its objects' keys sorted and its numbers' digits kept.</summary>
    public static string Canonical(JsonNode? node)
    {
        if (node is JsonArray items)
            return $"[{string.Join(',', items.Select(Canonical))}]";
        if (node is not JsonObject members)
            return node?.ToJsonString() ?? "null";
        var pairs = members
            .OrderBy(member => member.Key, StringComparer.Ordinal)
            .Select(member => $"{JsonSerializer.Serialize(member.Key)}:{Canonical(member.Value)}");
        return $"{{{string.Join(',', pairs)}}}";
    }

    public void Add(string line) => Apply(JsonNode.Parse(line)!.AsObject());

    public List<string> Rows(string table) => [.. RowsOf(table).Values.Select(Canonical).Order(StringComparer.Ordinal)];

    /// <summary>Null when the folded rows are exactly the table's. Otherwise it says how they differ.</summary>
    public Task<string?> DifferenceAsync(TestDatabase database, string table) =>
        DifferenceAsync(database, $"select * from {table}", Rows(table));

    /// <summary>Null when rows in JSON are exactly those of a query. Otherwise it says how they differ.</summary>
    public static async Task<string?> DifferenceAsync(TestDatabase database, string query, IEnumerable<string> rows)
    {
        var expected = Sorted(await database.ColumnAsync<string>($"select to_json(whole_row)::text from ({query}) whole_row"));
        var actual = Sorted(rows);
        if (expected.SequenceEqual(actual))
            return null;
        return $"{query} has {expected.Count} rows and the sink {actual.Count}."
            + $" Missing: {Sample(expected.Except(actual))}. Extra: {Sample(actual.Except(expected))}.";

        static List<string> Sorted(IEnumerable<string> rows) =>
            [.. rows.Select(row => Canonical(JsonNode.Parse(row))).Order(StringComparer.Ordinal)];

        static string Sample(IEnumerable<string> rows) => string.Join(' ', rows.Take(3).Select(row => row[..Math.Min(row.Length, 300)]));
    }

    private Dictionary<string, JsonObject> RowsOf(string table)
    {
        if (!_tables.ContainsKey(table))
            _tables[table] = [];
        return _tables[table];
    }

    private void Apply(JsonObject change)
    {
        var operation = (string)change["op"]!;
        if (operation is "message" or "ddl")
            return;
        var table = (string)change["table"]!;
        var rows = RowsOf(table);
        if (operation == "truncate")
        {
            rows.Clear();
            _keyless.RemoveWhere(id => id.StartsWith(table + " ", StringComparison.Ordinal));
        }
        else if (change["key"] is JsonObject key)
        {
            ApplyKeyed(rows, change, key);
        }
        else if (_keyless.Add($"{table} {change["id"]}"))
        {
            // Without a key a repeated event would count twice, so events are told apart by id.
            if (change["before"] is { } before && rows.FirstOrDefault(row => Matches(row.Value, before)).Key is { } found)
                rows.Remove(found);
            if (change["after"] is JsonObject after)
                rows[(string)change["id"]!] = after;
        }

        static bool Matches(JsonObject row, JsonNode before) =>
            before.AsObject().All(column => JsonNode.DeepEquals(row[column.Key], column.Value));
    }

    private static void ApplyKeyed(Dictionary<string, JsonObject> rows, JsonObject change, JsonObject key)
    {
        var newKey = KeyIn(key);
        var existing = rows.GetValueOrDefault(newKey);
        var oldKey = change["before"] is JsonObject before ? KeyIn(before) : newKey;
        rows.Remove(oldKey, out var old);
        if (change["after"] is not JsonObject after)
            return;
        foreach (var column in change["unchanged"]?.AsArray().Select(name => (string)name!) ?? [])
        {
            if ((old ?? existing)?.TryGetPropertyValue(column, out var value) == true)
                after[column] = value?.DeepClone();
        }

        rows[newKey] = after;

        string KeyIn(JsonObject row) => string.Join(',', key.Select(column => Canonical(row[column.Key])));
    }
}
