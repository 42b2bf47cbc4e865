using System.Text.Json;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;

namespace CdcService.Sinks.Audit.Queries;

/// <summary>One column in one record. The values are JSON text, and null when there is none or it is not known.</summary>
internal sealed record ColumnChange(string Name, string? Before, string? After);

/// <summary>A record, taken apart to be shown.</summary>
internal sealed class AuditEntry
{
    /// <param name="line">A sound record.</param>
    /// <param name="known">The row before the record, from earlier ones. It stands in for old values that the server did not send.</param>
    public AuditEntry(ReadOnlyMemory<byte> line, OrderedDictionary<string, string>? known = null)
    {
        var tail = RecordTail.Of(line.Span)!.Value;
        var fields = new RecordFields(line.Span, tail);
        using var document = JsonValues.Parse(line);
        var record = document.RootElement;
        Json = record.GetRawText();
        Seq = tail.Seq;
        At = fields.Time;
        Xid = fields.Xid;
        IsErased = tail.IsErased;
        var note = AuditNote.In(line.Span);
        Operation = note is null ? record.GetProperty("op").GetString()! : AuditNote.NameOf(note.Kind);
        Table = record.GetProperty("table").GetString() is { } table ? $"{record.GetProperty("schema")}.{table}" : null;
        Key = fields.HasKey ? record.GetProperty("key").GetRawText() : null;
        Context = record.TryGetProperty("context", out var context) ? context.GetRawText() : null;
        Text = note?.Text ?? TextOf(record);

        var before = known ?? [];
        foreach (var (name, value) in ValuesOf(record.GetProperty("before")))
            before[name] = value;
        After = ValuesOf(record.GetProperty("after"));
        foreach (var name in UnchangedIn(record).Where(before.ContainsKey))
            After[name] = before[name];
        var columns = After.Keys
            .Union(before.Keys)
            .Select(name => new ColumnChange(name, before.GetValueOrDefault(name), After.GetValueOrDefault(name)));
        Changes = [.. columns.Where(column => column.Before != column.After)];
    }

    /// <summary>The whole record.</summary>
    public string Json { get; }

    public long Seq { get; }

    public DateTime At { get; }

    public uint? Xid { get; }

    public bool IsErased { get; }

    /// <summary>The event's operation, or the kind of a note.</summary>
    public string Operation { get; }

    /// <summary>The table as <c>schema.table</c>.</summary>
    public string? Table { get; }

    /// <summary>The key as a JSON object.</summary>
    public string? Key { get; }

    /// <summary>The transaction's context as JSON.</summary>
    public string? Context { get; }

    /// <summary>What a note, a message or a DDL event says.</summary>
    public string? Text { get; }

    /// <summary>The row after the record, each value as JSON text.</summary>
    public OrderedDictionary<string, string> After { get; }

    public List<ColumnChange> Changes { get; }

    /// <summary>Each column's value as JSON text. Empty for anything but an object.</summary>
    public static OrderedDictionary<string, string> ValuesOf(JsonElement row)
    {
        var values = new OrderedDictionary<string, string>();
        foreach (var column in row.ValueKind == JsonValueKind.Object ? row.EnumerateObject() : Enumerable.Empty<JsonProperty>())
            values[column.Name] = column.Value.GetRawText();
        return values;
    }

    /// <summary>The large columns that an update left alone, and that are missing from its new row.</summary>
    public static IEnumerable<string> UnchangedIn(JsonElement record) =>
        record.TryGetProperty("unchanged", out var names) ? names.EnumerateArray().Select(name => name.GetString()!) : [];

    private static string? TextOf(JsonElement record)
    {
        if (record.TryGetProperty("command", out var command))
            return record.GetProperty("statement").GetString() ?? command.GetString();
        if (!record.TryGetProperty("prefix", out var prefix))
            return null;
        return $"{prefix}: {(record.TryGetProperty("content", out var content) ? content : record.GetProperty("contentBase64"))}";
    }
}
