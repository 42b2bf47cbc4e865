using System.Text.Json;
using CdcService.Shared;

namespace CdcService.Replication;

/// <summary>Takes what an <see cref="ISinkReader"/> finds: rows from a store, or events from a log. It keeps them on disk, not in memory.</summary>
public sealed class SinkContents
{
    private readonly FactLog _facts;
    private readonly Dictionary<(string, string), ComparedTable> _tables;
    private long _order;

    internal SinkContents(FactLog facts, IEnumerable<ComparedTable> tables) => (_facts, _tables) = (facts, tables.ToDictionary(table => (table.Table.Schema, table.Table.Name)));

    /// <summary>Adds a stored row.</summary>
    /// <param name="table">Its table.</param>
    /// <param name="key">What it is stored under: for each key column, a JSON string's content or any other JSON value's text.</param>
    /// <param name="row">A JSON object, as <see cref="Row.WriteJson"/> wrote it. Empty says that the key was deleted.</param>
    public void AddRow(Table table, IEnumerable<string> key, ReadOnlyMemory<byte> row)
    {
        var compared = _tables[(table.Schema, table.Name)];
        using var document = row.IsEmpty ? null : JsonValues.Parse(row);
        var fact = new Fact(document is null ? FactKind.Deleted : FactKind.Stored, compared.Index, string.Join('\0', key)) { Position = new Position(new Lsn(ulong.MaxValue), 0) };
        _facts.Add(fact with { Columns = document is null ? [] : RowDigest.Of(document.RootElement) });
    }

    /// <summary>Adds the next event of a log in the native JSON format. Events of other tables are passed over.</summary>
    /// <param name="json">The event.</param>
    /// <param name="isLogOrdered">False if the log keeps order only per key, so that a truncate must be placed by its id.</param>
    /// <exception cref="JsonException">It is no event.</exception>
    public void AddEvent(ReadOnlyMemory<byte> json, bool isLogOrdered = true)
    {
        using var document = JsonValues.Parse(json);
        try
        {
            var change = document.RootElement;
            if (change.GetProperty("table"u8).GetString() is { } name && _tables.TryGetValue((change.GetProperty("schema"u8).GetString()!, name), out var table))
                Apply(table, change, isLogOrdered);
        }
        catch (Exception e) when (e is KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new JsonException("A field of the event is missing or has the wrong type.", e);
        }
    }

    private void Apply(ComparedTable table, JsonElement change, bool isLogOrdered)
    {
        var order = isLogOrdered ? new Position(default, ++_order) : IdOf(change);
        if (change.GetProperty("op"u8).ValueEquals("truncate"u8))
        {
            table.TruncatedAt = Position.Max(table.TruncatedAt, order);
            if (isLogOrdered)
                table.LastKeylessId = default;
            return;
        }

        var (before, after) = (change.GetProperty("before"u8), change.GetProperty("after"u8));
        if (table.Table.Key.Length == 0)
        {
            // Equal rows are counted, so an event that came twice must count once.
            if (IdOf(change) <= table.LastKeylessId)
                return;
            table.LastKeylessId = IdOf(change);
        }

        var oldKey = before.ValueKind == JsonValueKind.Object ? RowDigest.KeyOf(table.Table, before) : null;
        if (after.ValueKind != JsonValueKind.Object || (table.Table.Key.Length == 0 && oldKey is not null))
            _facts.Add(new Fact(FactKind.Deleted, table.Index, oldKey ?? "") { Position = order });
        if (after.ValueKind != JsonValueKind.Object)
            return;

        var key = RowDigest.KeyOf(table.Table, after);
        var unchanged = change.TryGetProperty("unchanged"u8, out var names) ? RowDigest.Unchanged(names) : [];
        var movedFrom = table.Table.Key.Length > 0 && oldKey != key ? oldKey : null;
        _facts.Add(new Fact(FactKind.Stored, table.Index, key) { Position = order, Columns = [.. RowDigest.Of(after), .. unchanged], Text = unchanged.Length > 0 ? movedFrom : null });
        if (movedFrom is not null)
            _facts.Add(new Fact(FactKind.Deleted, table.Index, movedFrom) { Position = order });
    }

    private static Position IdOf(JsonElement change) => Position.Parse(change.GetProperty("id"u8).GetString()!);
}
