using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>
/// The changes of one buffer that go to one sink, which may be none, and the checkpoint that the sink reaches when it
/// acknowledges them.
/// </summary>
internal sealed class Slice : IDisposable
{
    // A slice keeps its whole buffer alive, however few of the changes it has.
    private const int Overhead = 1024;

    private ChangeBuffer? _buffer;

    public PooledList<Change> Changes { get; } = new();

    public Checkpoint After { get; set; }

    /// <summary>Runs when the slice is acknowledged.</summary>
    public Action? Acknowledged { get; set; }

    /// <summary>About how large the changes are when encoded.</summary>
    public long Weight { get; private set; }

    /// <summary>How many bytes the slice counts for against its sink's buffer size.</summary>
    public long Cost { get; set; } = Overhead;

    public void Add(ChangeBuffer buffer, int index, bool startsTransaction, TransactionCount? count = null, bool isHidden = false)
    {
        if (_buffer is null)
        {
            buffer.Retain();
            _buffer = buffer;
        }

        Changes.Add(new Change(buffer, index)
        {
            StartsTransaction = startsTransaction,
            TransactionCount = count,
            IsOnlyForDocuments = isHidden,
        });
        Weight += buffer[index].Weight;
    }

    /// <summary>Removes a change. If it started or ended a transaction, its neighbour in that transaction takes over the mark.</summary>
    public void RemoveAt(int index)
    {
        var changes = Changes.Span;
        if (changes[index] is { EndsTransaction: true, StartsTransaction: false } && index > 0)
            changes[index - 1] = changes[index - 1] with { EndsTransaction = true };
        if (changes[index] is { EndsTransaction: false, StartsTransaction: true } && index + 1 < changes.Length)
            changes[index + 1] = changes[index + 1] with { StartsTransaction = true };
        changes[(index + 1)..].CopyTo(changes[index..]);
        Changes.Truncate(changes.Length - 1);
    }

    public void Dispose()
    {
        _buffer?.Release();
        _buffer = null;
        Changes.Dispose();
    }
}
