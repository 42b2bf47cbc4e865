namespace CdcService.Replication;

/// <summary>The changes of one buffer that go to one sink, perhaps none, and the checkpoint that their acknowledgement earns.</summary>
internal sealed class Slice(Checkpoint after = default) : IDisposable
{
    // A slice keeps its whole buffer alive, however few of the changes it has.
    private const int Overhead = 1024;

    private ChangeBuffer? _buffer;

    public PooledList<Change> Changes { get; } = new();

    public Checkpoint After { get; set; } = after;

    /// <summary>About how large the changes are when encoded.</summary>
    public long Weight { get; private set; }

    /// <summary>What the slice counts for in its sink's budget.</summary>
    public long Cost { get; set; } = Overhead;

    public void Add(ChangeBuffer buffer, int index, bool startsTransaction)
    {
        if (_buffer is null)
        {
            buffer.Retain();
            _buffer = buffer;
        }

        Changes.Add(new Change(buffer, index) { StartsTransaction = startsTransaction });
        Weight += buffer[index].Weight;
    }

    public void Dispose()
    {
        _buffer?.Release();
        _buffer = null;
        Changes.Dispose();
    }
}
