namespace CdcService.Replication;

/// <summary>One buffer's changes in one format, each encoded when it is first asked for.</summary>
internal sealed class EncodedChanges : IDisposable
{
    // The shared pool keeps only so many arrays of a size, so a buffer should need one block, not several.
    private const int BlockSize = ChangeBuffer.TargetWeight;

    private readonly PooledList<ReadOnlyMemory<byte>> _encoded;

    // Sinks hold slices of a block, so a block never grows or moves once it has an event.
    private readonly List<PooledList<byte>> _blocks = [];
    private readonly PooledList<byte> _scratch = new();
    private readonly int _blockSize;

    public EncodedChanges(ChangeFormat format, int count, long weight)
    {
        Format = format;
        _blockSize = (int)Math.Min(weight, BlockSize);
        _encoded = new PooledList<ReadOnlyMemory<byte>>(count);
        _encoded.GetSpan(count)[..count].Clear();
        _encoded.Advance(count);
    }

    public ChangeFormat Format { get; }

    public ReadOnlyMemory<byte> Get(ChangeBuffer buffer, int index)
    {
        if (!_encoded[index].IsEmpty)
            return _encoded[index];

        _scratch.Truncate(0);
        Format.Write(new Change(buffer, index), _scratch);
        if (_blocks.Count == 0 || _blocks[^1].Capacity - _blocks[^1].Count <= _scratch.Count)
            _blocks.Add(new PooledList<byte>(Math.Max(_blockSize, _scratch.Count + 1)));
        var block = _blocks[^1];
        block.AddRange(_scratch.Span);
        _encoded[index] = block.Memory[^_scratch.Count..];
        _scratch.Clear();
        return _encoded[index];
    }

    public void Dispose()
    {
        _blocks.ForEach(block => block.Dispose());
        _scratch.Dispose();
        _encoded.Dispose();
    }
}
