using System.Text;
using System.Text.Json;
using CdcService.Shared;

namespace CdcService.Sinks.Audit;

/// <summary>One column in one step. The values are JSON text, and null when there is none or it is not known.</summary>
internal sealed record ColumnChange(string Name, string? Before, string? After);

/// <summary>One record of a row's history.</summary>
internal sealed record HistoryStep(JsonElement Record, DateTime At, string Operation, string? Context, List<ColumnChange> Changes);

/// <summary>
/// Picks one key's records out of a log, and follows the row through them. Where the server sent no old values, they are taken
/// from the record before.
/// </summary>
/// <param name="isTable">Whether a schema and a table are the ones asked for.</param>
/// <param name="key">A value, <c>name=value</c> pairs or values with commas between, or a JSON object.</param>
/// <param name="until">Later records are left out.</param>
internal sealed class RowHistory(Func<string, string, bool> isTable, string key, DateTime until)
{
    private readonly Dictionary<string, string>? _named = NamedValues(key);

    public List<HistoryStep> Steps { get; } = [];

    /// <summary>The row after the last step, each value as JSON text. Null when it does not exist.</summary>
    public OrderedDictionary<string, string>? Row { get; private set; }

    /// <summary>The key's columns, once any record of the table has been seen.</summary>
    public string[]? KeyColumns { get; private set; }

    public void Add(StoredRecord stored)
    {
        using var document = JsonValues.Parse(stored.Bytes);
        var record = document.RootElement;
        if (record.GetProperty("table").GetString() is not { } table || record.GetProperty("op").ValueEquals("ddl"))
            return;
        if (!isTable(record.GetProperty("schema").GetString()!, table))
            return;

        var operation = record.GetProperty("op").GetString()!;
        var before = record.GetProperty("before");
        var isHere = false;
        var wasHere = operation == "truncate" && Row is not null;
        if (record.GetProperty("key") is { ValueKind: JsonValueKind.Object } current)
        {
            KeyColumns = [.. current.EnumerateObject().Select(column => column.Name)];
            isHere = IsTheKey(current);
            wasHere = before.ValueKind == JsonValueKind.Object && IsTheKey(before);
        }

        // A truncate never has a key. Any other record without one shows that the table has no key columns.
        if (operation != "truncate")
            KeyColumns ??= [];
        var time = record.TryGetProperty("recordedAt", out var recordedAt) ? recordedAt : record.GetProperty("committedAt");
        var at = time.GetDateTimeOffset().UtcDateTime;
        if ((isHere || wasHere) && at <= until)
            Step(record.Clone(), at, operation, isHere);
    }

    private static Dictionary<string, string>? NamedValues(string text)
    {
        try
        {
            if (text.StartsWith('{'))
            {
                return JsonElement.Parse(Encoding.UTF8.GetBytes(text))
                    .EnumerateObject()
                    .ToDictionary(column => column.Name, column => JsonValues.TextOf(column.Value));
            }
        }
        catch (Exception e) when (e is JsonException or ArgumentException)
        {
            // It is a text key that starts with a brace.
        }

        var pairs = text.Split(',').Select(pair => pair.Split('=', 2)).ToList();
        if (!pairs.TrueForAll(pair => pair.Length == 2))
            return null;
        return pairs
            .DistinctBy(pair => pair[0].Trim())
            .ToDictionary(pair => pair[0].Trim(), pair => pair[1]);
    }

    private static OrderedDictionary<string, string> ValuesOf(JsonElement row)
    {
        if (row.ValueKind != JsonValueKind.Object)
            return [];
        return new(row.EnumerateObject().Select(column => KeyValuePair.Create(column.Name, column.Value.GetRawText())));
    }

    private bool IsTheKey(JsonElement row)
    {
        var values = Array.ConvertAll(KeyColumns!, name => row.TryGetProperty(name, out var value) ? JsonValues.TextOf(value) : null);
        if (string.Join(',', values) == key)
            return true;
        return _named?.Count == values.Length && KeyColumns!.Select(name => _named.GetValueOrDefault(name)).SequenceEqual(values);
    }

    private void Step(JsonElement record, DateTime at, string operation, bool isHere)
    {
        var before = Row ?? [];
        var after = ValuesOf(record.GetProperty("after"));
        foreach (var (name, value) in ValuesOf(record.GetProperty("before")))
            before[name] = value;
        if (record.TryGetProperty("unchanged", out var unchanged))
        {
            foreach (var column in unchanged.EnumerateArray())
            {
                var name = column.GetString()!;
                if (before.TryGetValue(name, out var kept))
                    after[name] = kept;
            }
        }

        var changes = after.Keys
            .Union(before.Keys)
            .Select(name => new ColumnChange(name, before.GetValueOrDefault(name), after.GetValueOrDefault(name)))
            .Where(column => column.Before != column.After);
        var contextText = record.TryGetProperty("context", out var context) ? context.GetRawText() : null;
        Steps.Add(new HistoryStep(record, at, operation, contextText, [.. changes]));
        Row = isHere && operation != "delete" ? after : null;
    }
}
