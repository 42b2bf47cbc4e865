using System.Text;
using System.Text.Json;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.ReadBack;
using CdcService.Shared;

namespace CdcService.Replication;

/// <summary>
/// Takes what an <see cref="ISinkReader"/> finds: rows from a store, or events from a log. It keeps them on disk, not in memory.
/// </summary>
public sealed class SinkContents
{
    private readonly ObservationLog _observations;
    private readonly Dictionary<(string, string), ComparedTable> _tables;
    private readonly bool _ownsDestination;
    private long _order;
    private int _partition;
    private Position _id;

    internal SinkContents(ObservationLog observations, List<ComparedTable> tables, IEnumerable<TableName> former, bool ownsDestination)
    {
        _observations = observations;
        _ownsDestination = ownsDestination;
        Tables = [.. tables];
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

    /// <summary>Whether only some of the sink's tables were asked for, so that the others must not count as leftovers.</summary>
    internal bool IgnoresLeftovers { get; init; }

    /// <summary>Whether the service repairs what is found by itself, so that nobody reviews it.</summary>
    internal bool IsUnattended { get; init; }

    /// <summary>
    /// For a log that may have one key in several partitions: says where the rows and events are that are added next. Within a
    /// partition a key's last event counts, and between partitions the one with the higher id.
    /// </summary>
    /// <param name="partition">The partition's number.</param>
    /// <param name="id">The id of the event, or the default if it has none.</param>
    public void SetPlace(int partition, Position id)
    {
        _partition = partition;
        _id = id;
    }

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
    /// <param name="reason">Why it cannot be read, as a full sentence.</param>
    public void Skip(Table table, string reason) => _tables[(table.Schema, table.Name)].Skipped ??= reason;

    /// <summary>Says that another pipeline writes the table's destination too. Its extra rows are then listed, and never removed.</summary>
    /// <param name="table">One of the tables that were asked for.</param>
    public void MarkShared(Table table) => _tables[(table.Schema, table.Name)].MayBeShared = true;

    /// <summary>
    /// Says that the table may have rows that the sink did not write. The service's own repairs then remove none of its rows,
    /// and <c>cdc verify --repair</c> still does.
    /// </summary>
    /// <param name="table">One of the tables that were asked for.</param>
    public void MarkAdopted(Table table)
    {
        if (!IsUnattended)
            return;
        MarkShared(table);
        if (table.Key.Length == 0)
            Skip(table, "It has no key, so a repair would empty it, and it may have rows that the sink did not write.");
    }

    /// <summary>Adds a stored row.</summary>
    /// <param name="table">Its table.</param>
    /// <param name="key">What it is stored under: for each key column, a JSON string's content or any other JSON value's text.</param>
    /// <param name="row">A JSON object, as <see cref="Row.WriteJson"/> wrote it. If it is empty, the key was deleted.</param>
    public void AddRow(Table table, IEnumerable<string> key, ReadOnlyMemory<byte> row)
    {
        var compared = _tables[(table.Schema, table.Name)];
        using var document = row.IsEmpty ? null : JsonValues.Parse(row);
        var kind = document is null ? ObservationKind.Deleted : ObservationKind.Stored;
        Add(new Observation(kind, compared.Index, string.Join('\0', key))
        {
            // This is what the destination holds now, so it comes after any truncate.
            Position = new Position(new Lsn(ulong.MaxValue), 0),
            Columns = document is null ? [] : RowDigest.Of(document.RootElement),
        });
    }

    /// <summary>Adds a stored row of a destination that keeps PostgreSQL's own text of each value.</summary>
    /// <param name="table">Its table.</param>
    /// <param name="values">For each of the table's columns, what <see cref="Value.Text"/> would be, or null for NULL.</param>
    /// <exception cref="FormatException">A text is not one of its column's type.</exception>
    public void AddValues(Table table, IReadOnlyList<string?> values)
    {
        ArgumentOutOfRangeException.ThrowIfNotEqual(values.Count, table.AllColumns.Length);
        var buffer = new ChangeBuffer();
        using var json = new PooledList<byte>();
        try
        {
            foreach (var value in values)
                buffer.Cells.Add(value is null ? Cell.Null : buffer.Store(Encoding.UTF8.GetBytes(value)));
            new Row(buffer, table, table.AllColumns, first: 0).WriteJson(json);
            using var document = JsonValues.Parse(json.Memory);
            AddRow(table, [RowDigest.KeyOf(table, document.RootElement)], json.Memory);
        }
        catch (Exception e) when (e is JsonException or FormatException or IndexOutOfRangeException or ArgumentOutOfRangeException)
        {
            // The parsers' messages quote the value, which must not reach a log.
            throw new FormatException($"A stored value of {table} is not one of its column's type.");
        }
        finally
        {
            buffer.Release();
        }
    }

    /// <summary>
    /// Adds a stored row whose key has other columns than the table's key has now. A repair sends a delete with just that
    /// key, and need not empty the table.
    /// </summary>
    /// <param name="table">Its table.</param>
    /// <param name="key">
    /// A JSON object with at least one member: the <see cref="Change.Key"/> of a delete that would remove the row.
    /// </param>
    public void AddStrayRow(Table table, string key) => AddRow(table, StrayKey.PartsOf(table, key), "{}"u8.ToArray());

    /// <summary>
    /// Adds the next event of a log in the native JSON format. Events of other tables are passed over, unless they are leftovers.
    /// </summary>
    /// <param name="json">The event.</param>
    /// <param name="isLogOrdered">False if the log keeps order only per key, so that a truncate must be placed by its id.</param>
    /// <exception cref="JsonException">The JSON is not an event.</exception>
    public void AddEvent(ReadOnlyMemory<byte> json, bool isLogOrdered = true)
    {
        using var document = JsonValues.Parse(json);
        try
        {
            var change = document.RootElement;
            if (change.GetProperty("op"u8).ValueEquals("ddl"u8))
                return;
            if (change.GetProperty("table"u8).GetString() is not { } name)
                return;
            var schema = change.GetProperty("schema"u8).GetString()!;
            if (TableOf(schema, name, change) is { } table)
                Apply(table, change, isLogOrdered);
        }
        catch (Exception e) when (e is KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new JsonException("A field of the event is missing or has the wrong type.", e);
        }
    }

    private void Add(Observation observation) => _observations.Add(observation with { Partition = _partition, Id = _id });

    private ComparedTable? TableOf(string schema, string name, JsonElement change)
    {
        if (_tables.TryGetValue((schema, name), out var known))
            return known;
        if (IgnoresLeftovers)
            return null;
        if (!_ownsDestination && !FormerTables.Any(former => (former.Schema, former.Name) == (schema, name)))
            return null;

        // A truncate that is a table's first event does not show the key's columns. It removes nothing either, unless the
        // log is not in order.
        var hasKey = change.TryGetProperty("key"u8, out var found) && found.ValueKind == JsonValueKind.Object;
        var key = hasKey ? found.EnumerateObject().Select(column => column.Name) : [];
        var isTruncate = change.GetProperty("op"u8).ValueEquals("truncate"u8);
        return isTruncate && _ownsDestination ? null : Leftover(new TableName(schema, name), key);
    }

    private ComparedTable Leftover(TableName name, IEnumerable<string> keyColumns)
    {
        if (_tables.TryGetValue((name.Schema, name.Name), out var known))
            return known;
        var table = new ComparedTable(Tables.Count, null, Table.Former(name, keyColumns));
        _tables[(name.Schema, name.Name)] = table;
        Tables.Add(table);
        return table;
    }

    private void Apply(ComparedTable table, JsonElement change, bool isLogOrdered)
    {
        var order = isLogOrdered ? new Position(default, ++_order) : IdOf(change);
        if (change.GetProperty("op"u8).ValueEquals("truncate"u8))
        {
            table.TruncatedAt = Position.Max(table.TruncatedAt, order);
            if (isLogOrdered)
                table.LastKeylessIds.Clear();
            return;
        }

        var before = change.GetProperty("before"u8);
        var after = change.GetProperty("after"u8);
        var isKeyless = table.Table.Key.Length == 0;
        if (isKeyless)
        {
            // Without a key, equal rows are counted, so an event that was delivered twice must count only once.
            var id = IdOf(change);
            if (id <= table.LastKeylessIds.GetValueOrDefault(_partition))
                return;
            table.LastKeylessIds[_partition] = id;
        }

        // Without a key, an update counts as a delete of the old row and an insert of the new one.
        var oldKey = before.ValueKind == JsonValueKind.Object ? RowDigest.KeyOf(table.Table, before) : null;
        var isDelete = after.ValueKind != JsonValueKind.Object;
        if (isDelete || (isKeyless && oldKey is not null))
            Add(new Observation(ObservationKind.Deleted, table.Index, oldKey ?? "") { Position = order });
        if (isDelete)
            return;

        var key = RowDigest.KeyOf(table.Table, after);
        var unchanged = change.TryGetProperty("unchanged"u8, out var names) ? RowDigest.Unchanged(names) : [];
        var movedFrom = !isKeyless && oldKey != key ? oldKey : null;
        Add(new Observation(ObservationKind.Stored, table.Index, key)
        {
            Position = order,
            Columns = [.. RowDigest.Of(after), .. unchanged],
            Text = unchanged.Length > 0 ? movedFrom : null,
        });
        if (movedFrom is not null)
            Add(new Observation(ObservationKind.Deleted, table.Index, movedFrom) { Position = order });
    }

    private static Position IdOf(JsonElement change) => Position.Parse(change.GetProperty("id"u8).GetString()!);
}
