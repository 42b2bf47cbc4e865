using System.Text.Json;
using CdcService.Replication.Events;
using CdcService.Replication.ReadBack;
using CdcService.Shared;

namespace CdcService.Replication;

/// <summary>Takes what an <see cref="ISinkReader"/> finds: rows from a store, or events from a log. It keeps them on disk, not in memory.</summary>
public sealed class SinkContents
{
    private readonly ObservationLog _observations;
    private readonly Dictionary<(string, string), ComparedTable> _tables;
    private readonly bool _ownsDestination;
    private long _order;

    internal SinkContents(ObservationLog observations, List<ComparedTable> tables, IEnumerable<TableName> former, bool ownsDestination)
    {
        (_observations, _ownsDestination, Tables) = (observations, ownsDestination, [.. tables]);
        _tables = tables.ToDictionary(table => (table.Table.Schema, table.Table.Name));
        FormerTables = [.. former.Select(name => Table.Former(name, keyColumns: []))];
    }

    /// <summary>
    /// The names that the sink once took a table under, as tables without columns. Any row that the destination still has
    /// under one is a leftover: give it to <see cref="AddLeftover"/>, or give the events to <see cref="AddEvent"/>.
    /// </summary>
    public IReadOnlyList<Table> FormerTables { get; }

    /// <summary>The tables that were asked for, and then those that only the sink has.</summary>
    internal List<ComparedTable> Tables { get; }

    /// <summary>Only some of the sink's tables were asked for, so any other is no leftover.</summary>
    internal bool IgnoresLeftovers { get; init; }

    /// <summary>Adds a stored row of a table that the sink does not take.</summary>
    /// <param name="schema">The schema's name.</param>
    /// <param name="table">The table's name.</param>
    /// <param name="id">What the row is stored under.</param>
    public void AddLeftover(string schema, string table, string id)
    {
        if (!IgnoresLeftovers)
            AddRow(Leftover(new TableName(schema, table), ["id"]).Table, [id], "{}"u8.ToArray());
    }

    /// <summary>Says that a table cannot be read back, so that it is reported as not compared.</summary>
    /// <param name="table">One of the tables that were asked for.</param>
    /// <param name="reason">A sentence.</param>
    public void Skip(Table table, string reason) => _tables[(table.Schema, table.Name)].Skipped ??= reason;

    /// <summary>Says that another pipeline writes the table's destination too. Its extra rows are then listed, and never removed.</summary>
    /// <param name="table">One of the tables that were asked for.</param>
    public void MarkShared(Table table) => _tables[(table.Schema, table.Name)].MayBeShared = true;

    /// <summary>Adds a stored row.</summary>
    /// <param name="table">Its table.</param>
    /// <param name="key">What it is stored under: for each key column, a JSON string's content or any other JSON value's text.</param>
    /// <param name="row">A JSON object, as <see cref="Row.WriteJson"/> wrote it. Empty says that the key was deleted.</param>
    public void AddRow(Table table, IEnumerable<string> key, ReadOnlyMemory<byte> row)
    {
        var compared = _tables[(table.Schema, table.Name)];
        using var document = row.IsEmpty ? null : JsonValues.Parse(row);
        var observation = new Observation(document is null ? ObservationKind.Deleted : ObservationKind.Stored, compared.Index, string.Join('\0', key)) { Position = new Position(new Lsn(ulong.MaxValue), 0) };
        _observations.Add(observation with { Columns = document is null ? [] : RowDigest.Of(document.RootElement) });
    }

    /// <summary>Adds a stored row whose key has other columns than the table's has now. A repair sends a delete with just that key, and need not empty the table.</summary>
    /// <param name="table">Its table.</param>
    /// <param name="key">A JSON object with at least one member: the <see cref="Change.Key"/> of a delete that would remove the row.</param>
    public void AddStrayRow(Table table, string key) => AddRow(table, StrayKey.PartsOf(table, key), "{}"u8.ToArray());

    /// <summary>Adds the next event of a log in the native JSON format. Events of other tables are passed over, unless they are leftovers.</summary>
    /// <param name="json">The event.</param>
    /// <param name="isLogOrdered">False if the log keeps order only per key, so that a truncate must be placed by its id.</param>
    /// <exception cref="JsonException">It is no event.</exception>
    public void AddEvent(ReadOnlyMemory<byte> json, bool isLogOrdered = true)
    {
        using var document = JsonValues.Parse(json);
        try
        {
            var change = document.RootElement;
            if (change.GetProperty("op"u8).ValueEquals("ddl"u8))
                return;
            if (change.GetProperty("table"u8).GetString() is { } name && TableOf(change.GetProperty("schema"u8).GetString()!, name, change) is { } table)
                Apply(table, change, isLogOrdered);
        }
        catch (Exception e) when (e is KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new JsonException("A field of the event is missing or has the wrong type.", e);
        }
    }

    private ComparedTable? TableOf(string schema, string name, JsonElement change)
    {
        if (_tables.TryGetValue((schema, name), out var known))
            return known;
        if (IgnoresLeftovers)
            return null;
        if (!_ownsDestination && !FormerTables.Any(former => (former.Schema, former.Name) == (schema, name)))
            return null;

        // A first truncate names no key. It removes nothing either, unless the log is not in order.
        var key = change.TryGetProperty("key"u8, out var found) && found.ValueKind == JsonValueKind.Object ? found.EnumerateObject().Select(column => column.Name) : [];
        var isTruncate = change.GetProperty("op"u8).ValueEquals("truncate"u8);
        return isTruncate && _ownsDestination ? null : Leftover(new TableName(schema, name), key);
    }

    private ComparedTable Leftover(TableName name, IEnumerable<string> keyColumns)
    {
        if (!_tables.TryGetValue((name.Schema, name.Name), out var table))
            Tables.Add(_tables[(name.Schema, name.Name)] = table = new ComparedTable(Tables.Count, null, Table.Former(name, keyColumns)));
        return table;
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
            _observations.Add(new Observation(ObservationKind.Deleted, table.Index, oldKey ?? "") { Position = order });
        if (after.ValueKind != JsonValueKind.Object)
            return;

        var key = RowDigest.KeyOf(table.Table, after);
        var unchanged = change.TryGetProperty("unchanged"u8, out var names) ? RowDigest.Unchanged(names) : [];
        var movedFrom = table.Table.Key.Length > 0 && oldKey != key ? oldKey : null;
        _observations.Add(new Observation(ObservationKind.Stored, table.Index, key) { Position = order, Columns = [.. RowDigest.Of(after), .. unchanged], Text = unchanged.Length > 0 ? movedFrom : null });
        if (movedFrom is not null)
            _observations.Add(new Observation(ObservationKind.Deleted, table.Index, movedFrom) { Position = order });
    }

    private static Position IdOf(JsonElement change) => Position.Parse(change.GetProperty("id"u8).GetString()!);
}
