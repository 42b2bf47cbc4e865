using System.Collections;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.Storage;

namespace CdcService.Replication;

/// <summary>
/// One or more committed changes for one sink, in commit order. A batch may hold many transactions or part of one.
/// It is valid until it is acknowledged; after that it throws <see cref="ObjectDisposedException"/>.
/// </summary>
public sealed class ChangeBatch : IReadOnlyList<Change>
{
    private readonly PooledList<Change> _changes;
    private readonly BatchOrigin _origin;

    internal ChangeBatch(PooledList<Change> changes, int sliceCount, BatchOrigin origin)
    {
        _changes = changes;
        _origin = origin;
        Count = changes.Count;
        SliceCount = sliceCount;
    }

    /// <summary>How many changes there are.</summary>
    public int Count { get; }

    /// <summary>
    /// Positions can only be compared within one epoch. Each new slot begins a new epoch, since the server may have been
    /// restored to an earlier point of its log. Zero means that the slot is older than the state, so its epoch is not known
    /// and may be the same as any other.
    /// </summary>
    public long Epoch => _origin.History.Epoch;

    /// <summary>Names the cluster, database and slot, so that a destination can tell its own position from another pipeline's.</summary>
    public string Source => _origin.Source;

    /// <summary>What an <see cref="IBookmarkSink"/> stores with this batch. Read it before the batch is acknowledged.</summary>
    public Bookmark Bookmark => Following(Earlier ?? new Bookmark(default, default));

    /// <summary>
    /// A number that is higher for each instance that takes the pipeline over. A destination that remembers the highest one
    /// can refuse the writes of an instance that froze and was replaced.
    /// </summary>
    public long Fence => _origin.Lease.Fence;

    /// <summary>The destination's bookmark before this batch.</summary>
    internal Bookmark? Earlier { get; set; }

    /// <summary>
    /// If the sink was given documents in place of some of these changes, a bookmark of all that it was given. Its position is the
    /// default if that was nothing.
    /// </summary>
    internal Bookmark? Substitute { get; set; }

    /// <summary>Keeps a change, as the sink got it, as a dead letter. Null if the sink has no dead letters.</summary>
    internal Func<Change, SinkException, CancellationToken, ValueTask>? SetAside { get; set; }

    internal Lease Lease => _origin.Lease;

    /// <summary>How many slices of the sink's queue the batch covers. They leave the queue when it is acknowledged.</summary>
    internal int SliceCount { get; }

    /// <summary>The change at an index below <see cref="Count"/>.</summary>
    public Change this[int index]
    {
        get
        {
            ObjectDisposedException.ThrowIf(_changes.Count != Count, this);
            return _changes[index];
        }
    }

    /// <inheritdoc/>
    public IEnumerator<Change> GetEnumerator()
    {
        for (var i = 0; i < Count; i++)
            yield return this[i];
    }

    IEnumerator IEnumerable.GetEnumerator() => GetEnumerator();

    /// <summary>
    /// What a sink stores with the first <paramref name="count"/> changes, if it commits the batch in parts. A part must not end
    /// between two changes that have the same position.
    /// </summary>
    public Bookmark BookmarkAfter(int count)
    {
        ObjectDisposedException.ThrowIf(_changes.Count != Count, this);
        ArgumentOutOfRangeException.ThrowIfNegativeOrZero(count);
        var earlier = Earlier ?? new Bookmark(default, default);
        return earlier.After(_changes.Span[..count]) with { History = _origin.History };
    }

    /// <summary>
    /// Throws unless this instance is sure that no other has taken over. The pipeline checks that before each batch. If a
    /// batch takes several requests, call this before each further one.
    /// </summary>
    /// <exception cref="IOException">
    /// Another instance may have taken over. If it turns out that none has, the batch is written again.
    /// </exception>
    public void ThrowIfDeposed()
    {
        if (!Lease.IsValid)
            throw new IOException("this instance cannot confirm that it still holds the state, so it sends nothing");
    }

    /// <summary>
    /// Keeps a change that the destination refuses for good as a dead letter, so that the rest of the batch can be acknowledged.
    /// Throwing the refusal has the same effect, but then the batch is sent again. Make one call at a time.
    /// </summary>
    /// <returns>False if the sink has no dead letters. Then throw the refusal.</returns>
    public async ValueTask<bool> TrySetAsideAsync(Change change, SinkException refusal, CancellationToken cancellationToken)
    {
        if (SetAside is null)
            return false;
        await SetAside(change, refusal, cancellationToken);
        return true;
    }

    /// <summary>Makes a batch of other changes, with this one's origin and earlier bookmark.</summary>
    internal ChangeBatch With(PooledList<Change> changes) => new(changes, 0, _origin) { Earlier = Earlier, SetAside = SetAside };

    /// <summary>The bookmark of a destination that stood at <paramref name="earlier"/> and has taken this batch.</summary>
    internal Bookmark Following(Bookmark earlier)
    {
        ObjectDisposedException.ThrowIf(_changes.Count != Count, this);
        return (Substitute is { } given ? earlier.Then(given) : earlier.After(_changes.Span)) with { History = _origin.History };
    }

    /// <summary>Copies the changes to one new buffer, so that they stay valid after the batch is acknowledged.</summary>
    internal Change[] Copy()
    {
        var buffer = new ChangeBuffer();
        return [.. this.Select(change => change.CopyTo(buffer))];
    }

    internal void Release() => _changes.Dispose();
}
