using System.Collections;

namespace CdcService.Replication;

/// <summary>
/// Committed changes for one sink, in commit order, and never none. A batch may hold many transactions or part of
/// one. It is valid until it is acknowledged; after that it throws <see cref="ObjectDisposedException"/>.
/// </summary>
public sealed class ChangeBatch : IReadOnlyList<Change>
{
    private readonly PooledList<Change> _changes;

    internal ChangeBatch(PooledList<Change> changes, int sliceCount, long epoch = 0, string source = "") =>
        (_changes, Count, SliceCount, Epoch, Source) = (changes, changes.Count, sliceCount, epoch, source);

    /// <summary>How many changes there are.</summary>
    public int Count { get; }

    /// <summary>
    /// Positions compare only within an epoch. Each new slot begins one, since the server may have been restored to an
    /// earlier point of its log. Zero when the slot was there before the state, and then the epoch is whichever it was.
    /// </summary>
    public long Epoch { get; }

    /// <summary>Names the cluster, database and slot, so that a destination can tell its own position from another pipeline's.</summary>
    public string Source { get; }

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

    /// <summary>A batch of other changes from the same source.</summary>
    internal ChangeBatch With(PooledList<Change> changes) => new(changes, 0, Epoch, Source);

    /// <summary>Copies that stay valid, and share their memory.</summary>
    internal Change[] Copy()
    {
        var buffer = new ChangeBuffer();
        return [.. this.Select(change => change.CopyTo(buffer))];
    }

    internal void Release() => _changes.Dispose();
}
