using CdcService.Replication.Primitives;

namespace CdcService.Replication.Events;

/// <summary>
/// The pooled memory behind a run of changes. One task fills it; then any number of sinks read it, each holding a
/// reference. Once the last reference is released, every view of it throws.
/// </summary>
internal sealed class ChangeBuffer(ChangeBuffer.Sizes sizes = default)
{
    /// <summary>The <see cref="Weight"/> at which a buffer counts as full.</summary>
    public const int TargetWeight = 512 * 1024;

    // What a change costs besides its names and values: its record, and its envelope once encoded.
    private const int ChangeOverhead = 256;

    private readonly PooledList<byte> _bytes = new(sizes.Bytes);
    private readonly PooledList<Cell> _cells = new(sizes.Cells);
    private readonly PooledList<ChangeRecord> _records = new(sizes.Records);
    private readonly List<EncodedChanges> _encodings = [];
    private readonly Lock _encoding = new();
    private int _references = 1;

    public int Count => _records.Count;

    /// <summary>About how many bytes the changes take when encoded. All memory limits are measured in this unit.</summary>
    public long Weight { get; private set; }

    public bool IsFull => Weight >= TargetWeight;

    /// <summary>Whether the buffer is offered to several sinks, which makes an encoding worth keeping.</summary>
    public bool IsShared { get; set; }

    /// <summary>How much of the buffer is in use, which is the best guess at what the next buffer will need.</summary>
    public Sizes Used => new(Math.Min(_bytes.Count, TargetWeight), _cells.Count, _records.Count);

    public PooledList<byte> Bytes => _bytes;

    public PooledList<Cell> Cells => _cells;

    /// <summary>The records, open to change. Only the task that fills the buffer may use this.</summary>
    public Span<ChangeRecord> Records => _records.Span;

    public ref readonly ChangeRecord this[int index]
    {
        get
        {
            ThrowIfReleased();
            return ref _records[index];
        }
    }

    /// <summary>Adds a change whose cells have already been stored in this buffer.</summary>
    public void Add(in ChangeRecord record)
    {
        _records.Add(record);
        var weight = ChangeOverhead
            + (record.Context?.Length ?? 0)
            + RowWeight(record, record.Before)
            + RowWeight(record, record.After);
        _records[Count - 1].Weight = weight;
        Weight += weight;
    }

    /// <summary>Adds a change of another buffer, with its values.</summary>
    public void AddCopy(ChangeBuffer source, int index)
    {
        var record = source[index];
        record.Before = CopyRow(source, record.Before, record.CellsPerRow);
        record.After = CopyRow(source, record.After, record.CellsPerRow);
        Add(record);
    }

    /// <summary>Adds a <see cref="Operation.Read"/> that has no position yet.</summary>
    public void AddRead(Table table, IEnumerable<Value> values) =>
        Add(new ChangeRecord(Operation.Read, table, default) { After = Store(values) });

    /// <summary>Adds a <see cref="Operation.Message"/> that has no position yet, and that no rule skips.</summary>
    public void AddMessage(ReadOnlySpan<byte> prefix, ReadOnlySpan<byte> content)
    {
        var record = new ChangeRecord(Operation.Message, null, default) { After = _cells.Count, IsRepair = true };
        _cells.Add(Store(prefix));
        _cells.Add(Store(content));
        Add(record);
    }

    /// <summary>
    /// Gives the changes consecutive positions, starting at <paramref name="first"/>. This is for changes that did not come
    /// from the log, and so have no position of their own.
    /// </summary>
    public void Place(Position first)
    {
        for (var i = 0; i < Count; i++)
            _records[i].Position = first with { Sequence = first.Sequence + i };
    }

    /// <summary>Stores a row, and returns the index of its first cell.</summary>
    public int Store(IEnumerable<Value> values)
    {
        var first = _cells.Count;
        foreach (var value in values)
            _cells.Add(value.Kind == ValueKind.Present ? Store(value.Text) : Cell.Without(value.Kind));
        return first;
    }

    public Cell Store(ReadOnlySpan<byte> text)
    {
        var cell = new Cell(_bytes.Count, text.Length);
        _bytes.AddRange(text);
        return cell;
    }

    public int CopyRow(ChangeBuffer source, int first, int count)
    {
        if (first == ChangeRecord.NoRow)
            return first;
        foreach (var cell in source.Row(first, count))
            _cells.Add(cell.Kind == ValueKind.Present ? Store(source.Text(cell)) : cell);
        return _cells.Count - count;
    }

    public ReadOnlySpan<Cell> Row(int first, int count)
    {
        ThrowIfReleased();
        return _cells.Span.Slice(first, count);
    }

    public ReadOnlySpan<byte> Text(Cell cell)
    {
        ThrowIfReleased();
        return _bytes.Span.Slice(cell.Offset, Math.Max(cell.Length, 0));
    }

    public ReadOnlyMemory<byte> Encode(int index, ChangeFormat format)
    {
        lock (_encoding)
        {
            ThrowIfReleased();
            foreach (var encoding in _encodings)
            {
                if (encoding.Format.Equals(format))
                    return encoding.Get(this, index);
            }

            _encodings.Add(new EncodedChanges(format, Count, Weight));
            return _encodings[^1].Get(this, index);
        }
    }

    public void Retain() => Interlocked.Increment(ref _references);

    public void Release()
    {
        if (Interlocked.Decrement(ref _references) != 0)
            return;
        lock (_encoding)
        {
            _encodings.ForEach(encoding => encoding.Dispose());
            _bytes.Dispose();
            _cells.Dispose();
            _records.Dispose();
        }
    }

    private long RowWeight(in ChangeRecord record, int first)
    {
        if (first == ChangeRecord.NoRow)
            return 0;
        long weight = record.Table?.NameBytes ?? 0;
        foreach (var cell in Row(first, record.CellsPerRow))
            weight += 8 + cell.Length;
        return weight;
    }

    private void ThrowIfReleased()
    {
        if (_references <= 0)
            throw Released();

        static ObjectDisposedException Released() =>
            new(nameof(Change), "A change is valid only until its batch is acknowledged. Call Clone() on a change to keep it.");
    }

    internal readonly record struct Sizes(int Bytes, int Cells, int Records);
}
