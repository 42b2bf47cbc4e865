using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>One sink's slices from when they are routed until they are acknowledged. It is bounded by the reader's asking for room first.</summary>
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
                (last.After, last.Acknowledged) = (last.After.Max(slice.After), last.Acknowledged + slice.Acknowledged);
                return;
            }

            var node = _slices.AddLast(slice);
            _unsent ??= node;
            _cost += slice.Cost;
        }

        Ready.Raise();
    }

    /// <summary>Joins the unsent slices that fit in one batch, which may have no changes. Null when there is nothing to send.</summary>
    public ChangeBatch? TakeBatch()
    {
        lock (_slices)
        {
            // Bare progress waits behind unacknowledged changes, where more of it can join it.
            if (_unsent is null || _unsent is { Value.Changes.Count: 0, Next: null, Previous: not null })
                return null;
            var changes = new PooledList<Change>();
            var (count, weight) = (0, 0L);
            for (; _unsent is not null && (count == 0 || weight + _unsent.Value.Weight <= sink.BatchBytes); _unsent = _unsent.Next, count++)
            {
                changes.AddRange(_unsent.Value.Changes.Span);
                weight += _unsent.Value.Weight;
            }

            return new ChangeBatch(changes, count, Origin);
        }
    }

    /// <summary>Removes the oldest batch that was taken. <paramref name="earned"/> gets each checkpoint, and whether changes came with it, before the queue is seen to shrink.</summary>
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

    /// <summary>Keeps the slices that are queued from earning more than a checkpoint.</summary>
    public void Limit(Checkpoint most)
    {
        lock (_slices)
        {
            foreach (var slice in _slices)
                slice.After = slice.After.Min(most);
        }
    }

    /// <summary>Takes one change out, once <paramref name="keep"/> has put it somewhere else. False if it is not here. No batch may be in flight.</summary>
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
            (_unsent, _cost) = (null, 0);
        }
    }
}
