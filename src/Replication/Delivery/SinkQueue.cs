using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Holds one sink's slices from when they are routed until they are acknowledged. The queue refuses nothing itself:
/// it stays bounded because the reader waits for <see cref="HasRoom"/> first.
/// </summary>
internal sealed class SinkQueue(SinkRegistration sink) : IDisposable
{
    private readonly LinkedList<Slice> _slices = new();
    private LinkedListNode<Slice>? _unsent;
    private long _cost;

    /// <summary>Raised when there may be a batch to take.</summary>
    public AsyncEvent Ready { get; } = new();

    /// <summary>Raised when slices are acknowledged.</summary>
    public AsyncEvent Removed { get; } = new();

    public bool HasRoom => !IsClosed && Volatile.Read(ref _cost) < sink.BufferBytes;

    /// <summary>The sink has stopped for good, and will acknowledge no more.</summary>
    public bool IsClosed { get; private set; }

    public BatchOrigin Origin { get; set; } = BatchOrigin.None;

    public long Cost => Volatile.Read(ref _cost);

    public bool IsEmpty => Volatile.Read(ref _cost) == 0;

    public bool HasChanges
    {
        get
        {
            lock (_slices)
                return _slices.Any(slice => slice.Changes.Count > 0);
        }
    }

    public void Add(Slice slice)
    {
        lock (_slices)
        {
            // Progress without changes joins the slice ahead of it, so it does not pile up behind a stuck sink.
            if (slice.Changes.Count == 0 && _unsent is not null)
            {
                var last = _slices.Last!.Value;
                last.After = last.After.Max(slice.After);
                last.Acknowledged += slice.Acknowledged;
                return;
            }

            var node = _slices.AddLast(slice);
            _unsent ??= node;
            _cost += slice.Cost;
        }

        Ready.Raise();
    }

    /// <summary>
    /// Joins as many unsent slices as fit into one batch, which may have no changes. Returns null if there is nothing to send.
    /// </summary>
    public ChangeBatch? TakeBatch()
    {
        lock (_slices)
        {
            if (_unsent is null)
                return null;

            // A last slice without changes waits until those ahead of it are acknowledged, so that later progress can join it.
            if (_unsent is { Value.Changes.Count: 0, Next: null, Previous: not null })
                return null;

            var changes = new PooledList<Change>();
            var count = 0;
            var weight = 0L;
            while (_unsent is not null && (count == 0 || weight + _unsent.Value.Weight <= sink.BatchBytes))
            {
                changes.AddRange(_unsent.Value.Changes.Span);
                weight += _unsent.Value.Weight;
                _unsent = _unsent.Next;
                count++;
            }

            return new ChangeBatch(changes, count, Origin);
        }
    }

    /// <summary>
    /// Removes the oldest batch that was taken. <paramref name="earned"/> is called with each slice's checkpoint, and with
    /// whether the slice had changes, before another task can see the queue shrink.
    /// </summary>
    public void Acknowledge(ChangeBatch batch, Action<Checkpoint, bool> earned)
    {
        batch.Release();
        lock (_slices)
        {
            for (var i = 0; i < batch.SliceCount; i++)
            {
                using var slice = _slices.First!.Value;
                _slices.RemoveFirst();
                earned(slice.After, slice.Changes.Count > 0);
                slice.Acknowledged?.Invoke();
                _cost -= slice.Cost;
            }
        }

        Removed.Raise();
        Ready.Raise();
    }

    /// <summary>Counts every slice as unsent again.</summary>
    public void Rewind()
    {
        lock (_slices)
            _unsent = _slices.First;
    }

    /// <summary>Caps the checkpoints of the queued slices, so that their acknowledgement cannot move the sink past the given one.</summary>
    public void Limit(Checkpoint most)
    {
        lock (_slices)
        {
            foreach (var slice in _slices)
                slice.After = slice.After.Min(most);
        }
    }

    /// <summary>
    /// Takes one change out of the queue, once <paramref name="keep"/> has stored it elsewhere. Returns false if the change
    /// is not in the queue. No batch may be in flight.
    /// </summary>
    public async Task<bool> SetAsideAsync(Position position, Func<Change, ValueTask> keep)
    {
        List<Slice> slices;
        lock (_slices)
            slices = [.. _slices];
        foreach (var slice in slices)
        {
            for (var i = 0; i < slice.Changes.Count; i++)
            {
                if (slice.Changes[i].Position != position)
                    continue;
                await keep(slice.Changes[i]);
                slice.RemoveAt(i);
                return true;
            }
        }

        return false;
    }

    public void Close()
    {
        IsClosed = true;
        Removed.Raise();
    }

    public void Dispose()
    {
        lock (_slices)
        {
            foreach (var slice in _slices)
                slice.Dispose();
            _slices.Clear();
            _unsent = null;
            _cost = 0;
        }
    }
}
