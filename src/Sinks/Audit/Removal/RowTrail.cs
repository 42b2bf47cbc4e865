using System.Buffers;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Audit.Queries;
using CdcService.Sinks.Audit.Records;

namespace CdcService.Sinks.Audit.Removal;

/// <summary>One record of a row.</summary>
/// <param name="Seq">Its number.</param>
/// <param name="Id">Its event's id.</param>
/// <param name="At">Its time.</param>
/// <param name="IsErasable">False if it was written before the log was made erasable.</param>
internal sealed record TrailRecord(long Seq, string Id, DateTime At, bool IsErasable);

/// <summary>
/// Finds the records of every row that has had a key, under whatever other keys that row had before and after. Another row that
/// had one of those other keys at another time is left out. The log is read twice: <see cref="Survey"/> learns the changes of key,
/// and <see cref="Collect"/> follows the rows.
/// </summary>
internal sealed class RowTrail(string tablePattern, KeyText key)
{
    private readonly TableFilter _filter = new([tablePattern]);
    private readonly Dictionary<(string Schema, string Name), bool> _tables = [];
    private readonly Dictionary<string, HashSet<string>> _neighbours = [];
    private readonly HashSet<string> _wanted = [], _reached = [];
    private readonly Dictionary<string, Row> _present = [];
    private readonly List<Row> _rows = [];
    private readonly ArrayBufferWriter<byte> _scratch = new();

    /// <summary>The tables of the log that the pattern matches.</summary>
    public List<string> Tables => [.. _tables.Where(table => table.Value).Select(table => $"{table.Key.Schema}.{table.Key.Name}")];

    /// <summary>The key's columns in the table's last record. Empty if it has none.</summary>
    public string[] KeyColumns { get; private set; } = [];

    /// <summary>Whether the text fits several keys, as it can when their values have commas.</summary>
    public bool IsAmbiguous => _wanted.Count > 1;

    public List<TrailRecord> Records => [.. _rows.Where(row => row.IsWanted).SelectMany(row => row.Records).OrderBy(each => each.Seq)];

    /// <summary>The ids of the events of other rows, which had one of the keys at another time.</summary>
    public HashSet<string> OtherIds => [.. _rows.Where(row => !row.IsWanted).SelectMany(row => row.Records).Select(each => each.Id)];

    /// <summary>The keys that the rows have had, each as its values with commas between.</summary>
    public List<string> Keys => [.. _rows.Where(row => row.IsWanted).SelectMany(row => row.Keys).Distinct()];

    /// <summary>Whether the log has no delete of one of the rows.</summary>
    public bool StillExists => _present.Values.Any(row => row is { IsWanted: true, IsTruncated: false });

    public void Survey(ReadOnlySpan<byte> line)
    {
        var fields = new RecordFields(line, RecordTail.Of(line)!.Value);
        if (!IsOfTable(fields) || !fields.HasKey)
            return;
        KeyColumns = fields.KeyColumns();
        var (current, old) = KeysOf(fields);
        foreach (var each in new[] { current, old }.OfType<string>().Where(each => key.Matches(KeyColumns, each.Split('\0'))))
            _wanted.Add(each);
        if (old is null)
            return;
        Link(old, current);
        Link(current, old);
    }

    /// <summary>Ends the first reading. Returns false if no record has the key.</summary>
    public bool EndSurvey()
    {
        var waiting = new Stack<string>(_wanted);
        while (waiting.TryPop(out var next))
        {
            foreach (var neighbour in _reached.Add(next) ? _neighbours.GetValueOrDefault(next) ?? [] : [])
                waiting.Push(neighbour);
        }

        _neighbours.Clear();
        return _wanted.Count > 0;
    }

    public void Collect(ReadOnlySpan<byte> line)
    {
        var tail = RecordTail.Of(line)!.Value;
        var fields = new RecordFields(line, tail);
        if (!IsOfTable(fields))
            return;
        if (fields.IsTruncate)
        {
            // The rows are remembered, since cdc itself sends a truncate before it copies a table again.
            foreach (var present in _present.Values)
                present.IsTruncated = true;
        }

        if (!fields.HasKey)
            return;
        var (current, old) = KeysOf(fields);
        if (!_reached.Contains(current))
            return;
        var id = Encoding.ASCII.GetString(fields.Id);
        var row = RowOf(current, old, isInsert: fields.Operation.SequenceEqual("insert"u8));
        row.Records.Add(new TrailRecord(tail.Seq, id, fields.Time, tail.IsErasable));
        row.IsWanted |= _wanted.Contains(current) || (old is not null && _wanted.Contains(old));
        row.IsTruncated = false;
        row.Keys.UnionWith(new[] { old, current }.OfType<string>().Select(each => each.Replace('\0', ',')));
        if (fields.Operation.SequenceEqual("delete"u8))
            _present.Remove(current);
    }

    /// <summary>Whether an event, such as a dead letter's, has the key or one that a row had before or after it.</summary>
    public bool Concerns(ReadOnlySpan<byte> json)
    {
        var fields = new RecordFields(json, default);
        if (fields.Table.IsEmpty || !_filter.Matches(Encoding.UTF8.GetString(fields.Schema), Encoding.UTF8.GetString(fields.Table)))
            return false;
        if (!fields.HasKey)
            return false;
        var columns = fields.KeyColumns();
        var (current, old) = KeysOf(fields);
        return new[] { current, old }.OfType<string>().Any(each => _reached.Contains(each) || key.Matches(columns, each.Split('\0')));
    }

    private Row RowOf(string current, string? old, bool isInsert)
    {
        if (isInsert || !_present.Remove(old ?? current, out var row))
        {
            row = new Row();
            _rows.Add(row);
        }

        // Two rows can have one key for a moment if its constraint is deferred. They cannot be told apart then, so both go.
        if (old is not null && _present.GetValueOrDefault(current) is { IsTruncated: false } other)
        {
            row.Records.AddRange(other.Records);
            row.IsWanted |= other.IsWanted;
            other.Records.Clear();
        }

        _present[current] = row;
        return row;
    }

    private bool IsOfTable(in RecordFields fields)
    {
        if (fields.Table.IsEmpty)
            return false;
        var table = (Schema: Encoding.UTF8.GetString(fields.Schema), Name: Encoding.UTF8.GetString(fields.Table));
        if (!_tables.TryGetValue(table, out var matches))
            _tables[table] = matches = _filter.Matches(table.Schema, table.Name);
        return matches;
    }

    /// <summary>Returns the key, and the old one if it differs, each as its values with zeros between.</summary>
    private (string Current, string? Old) KeysOf(in RecordFields fields)
    {
        _scratch.ResetWrittenCount();
        fields.WriteKey(_scratch, 0);
        var current = Encoding.UTF8.GetString(_scratch.WrittenSpan);
        _scratch.ResetWrittenCount();
        var old = fields.TryWriteOldKey(_scratch, 0) ? Encoding.UTF8.GetString(_scratch.WrittenSpan) : null;
        return (current, old == current ? null : old);
    }

    private void Link(string from, string to)
    {
        if (!_neighbours.TryGetValue(from, out var known))
            _neighbours[from] = known = [];
        known.Add(to);
    }

    /// <summary>One row, from its insert to its delete.</summary>
    private sealed class Row
    {
        public List<TrailRecord> Records { get; } = [];

        public HashSet<string> Keys { get; } = [];

        public bool IsWanted { get; set; }

        public bool IsTruncated { get; set; }
    }
}
