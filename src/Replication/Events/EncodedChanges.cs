using System.Buffers;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Events;

/// <summary>One buffer's changes in one format, each encoded when it is first asked for.</summary>
internal sealed class EncodedChanges : IBufferWriter<byte>, IDisposable
{
    private readonly PooledList<ReadOnlyMemory<byte>> _encoded;
    private readonly List<PooledList<byte>> _fullBlocks = [];
    private readonly int _blockSize;
    private PooledList<byte> _block;

    // The offset in the current block at which the event that is being written starts.
    private int _start;

    public EncodedChanges(ChangeFormat format, int count, long weight)
    {
        Format = format;

        // The shared pool keeps only so many arrays of a size, so a buffer should need one block, not several.
        _blockSize = (int)Math.Min(weight, ChangeBuffer.TargetWeight);
        _block = new PooledList<byte>(_blockSize);
        _encoded = new PooledList<ReadOnlyMemory<byte>>(count);
        _encoded.GetSpan(count)[..count].Clear();
        _encoded.Advance(count);
    }

    public ChangeFormat Format { get; }

    public ReadOnlyMemory<byte> Get(ChangeBuffer buffer, int index)
    {
        ref var encoded = ref _encoded[index];
        if (!encoded.IsEmpty)
            return encoded;

        // If the format threw on an earlier call, it may have left part of an event behind.
        _block.Truncate(_start);
        new Change(buffer, index).WriteIn(Format, this);
        encoded = _block.Count > _start ? _block.Memory[_start..] : Array.Empty<byte>();
        _start = _block.Count;
        return encoded;
    }

    public Span<byte> GetSpan(int sizeHint = 0) => BlockFor(sizeHint).GetSpan(sizeHint);

    public Memory<byte> GetMemory(int sizeHint = 0) => BlockFor(sizeHint).GetMemory(sizeHint);

    public void Advance(int count) => _block.Advance(count);

    public void Dispose()
    {
        _fullBlocks.ForEach(block => block.Dispose());
        _block.Dispose();
        _encoded.Dispose();
    }

    /// <summary>
    /// Returns the block to write to. Sinks hold slices of a block, so one that contains a finished event must never grow.
    /// When such a block runs out of room, the unfinished event moves to a new one.
    /// </summary>
    private PooledList<byte> BlockFor(int size)
    {
        if (_start > 0 && _block.Capacity - _block.Count < Math.Max(size, 1))
        {
            _fullBlocks.Add(_block);
            _block = new PooledList<byte>(_blockSize);
            _block.AddRange(_fullBlocks[^1].Span[_start..]);
            _start = 0;
        }

        return _block;
    }
}
