using System.Diagnostics;
using CdcService.Replication.Monitoring;

namespace CdcService.Replication.Delivery;

/// <summary>Tracks one sink's health and progress, for the status and the metrics.</summary>
internal sealed class SinkMonitor(string name, Metrics? metrics)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    private readonly Lock _lock = new();
    private SinkQueue? _queue;
    private SinkState _state;
    private Trouble? _error;
    private Lsn? _position;
    private DateTime? _currentAt;
    private (Lsn End, DateTime At)? _wal;
    private long _waitingSince;
    private long? _unopenedSince;
    private bool _isOpen;
    private int _inFlight;
    private long _changes, _retries, _deadLetters;

    public string Name => name;

    public bool IsDetached { get; set; }

    /// <summary>Starts afresh from what was saved, each time that this instance takes hold of the state.</summary>
    public void Begin(SinkQueue queue, Lsn? position, SinkNote? saved)
    {
        lock (_lock)
        {
            _queue = queue;
            _position = position;
            _currentAt = saved?.CurrentAt;
            _state = SinkState.Ok;
            _inFlight = 0;
            _isOpen = false;
            _unopenedSince = null;
            IsDetached = false;
        }
    }

    /// <summary>Notes that the queue was rewound, so that no batch is in flight any more and the sink is opened again.</summary>
    public void Rewound()
    {
        lock (_lock)
        {
            _inFlight = 0;
            _isOpen = false;
        }
    }

    /// <summary>
    /// Counts a sink as healthy if it has opened and has nothing to send, since no delivery can then show that it works again.
    /// </summary>
    public void Opened()
    {
        lock (_lock)
        {
            _isOpen = true;
            _unopenedSince = null;
            if (_queue?.HasChanges == false)
                _state = SinkState.Ok;
        }
    }

    /// <summary>Counts a batch as in flight, and starts its tracing span.</summary>
    public Activity? Sending(ChangeBatch batch)
    {
        lock (_lock)
        {
            if (_inFlight == 0)
                _waitingSince = Stopwatch.GetTimestamp();
            _inFlight++;
        }

        return metrics is null || batch.Count == 0 ? null : Metrics.StartBatch(name, batch);
    }

    public void Delivered(ChangeBatch batch)
    {
        metrics?.Delivered(name, batch);
        lock (_lock)
        {
            _waitingSince = Stopwatch.GetTimestamp();
            _inFlight--;
            if (batch.Count == 0)
                return;
            _state = SinkState.Ok;
            _changes += batch.Count;
            WasCurrent(batch[^1].Transaction?.CommittedAt);
        }
    }

    public void Reached(Lsn position)
    {
        lock (_lock)
        {
            _position = Lsn.Max(_position ?? default, position);
            if (_wal is { } wal && _position >= wal.End)
                WasCurrent(wal.At);
        }
    }

    /// <summary>Notes where the server's WAL ends now, which is what the sink's lag is measured against.</summary>
    public void Measured(Lsn walEnd)
    {
        lock (_lock)
        {
            _wal = (walEnd, DateTime.UtcNow);
            if (_position >= walEnd || _currentAt is null)
                WasCurrent(DateTime.UtcNow);
        }
    }

    public void Failed(Exception error)
    {
        lock (_lock)
        {
            _error = new Trouble(DateTime.UtcNow, $"{error.Message.TrimEnd('.')}. It is tried again, and nothing is lost.");
            _state = SinkState.Retrying;
            _retries++;
        }
    }

    /// <summary>
    /// Notes that the sink has failed for good. The message about a refused change may quote the row's key, so only the
    /// log gets that message.
    /// </summary>
    public void Stopped(CdcException error)
    {
        var message = error.InnerException is SinkException { Position: { } position }
            ? $"It refuses the event {position}. The log names the row and the fix. Restart cdc after that."
            : error.Message;
        lock (_lock)
        {
            _state = SinkState.Stopped;
            _error = new Trouble(DateTime.UtcNow, message);
        }
    }

    public void DeadLettered(Position position)
    {
        var message = $"The event {position} is a dead letter. Remove the cause, and run cdc replay --sink {name}.";
        lock (_lock)
        {
            _deadLetters++;
            _error = new Trouble(DateTime.UtcNow, message);
        }
    }

    public SinkNote Note()
    {
        lock (_lock)
        {
            var waited = TimeWaited();
            if (_state == SinkState.Ok && waited > Patience)
            {
                var stall = new Trouble(
                    DateTime.UtcNow - waited,
                    "It acknowledges nothing. Check that its destination is up; cdc doctor tries to reach it.");
                return new SinkNote(SinkState.Stalled, _currentAt, stall);
            }

            var state = _state == SinkState.Ok && IsDetached ? SinkState.CatchingUp : _state;
            return new SinkNote(state, _currentAt, _error);
        }
    }

    public SinkStatus Status()
    {
        lock (_lock)
        {
            var note = Note();
            var status = SinkStatus.Of(name, note, _position, _wal?.End, isWaiting: note.State != SinkState.Ok);
            return status with
            {
                BufferBytes = _queue?.Cost ?? 0,
                IsOpening = !_isOpen,
                Changes = _changes,
                Retries = _retries,
                DeadLetters = _deadLetters,
            };
        }
    }

    /// <summary>How long the sink has had work and acknowledged none of it.</summary>
    private TimeSpan TimeWaited()
    {
        if (_inFlight > 0)
            return Stopwatch.GetElapsedTime(_waitingSince);
        if (_isOpen || _queue?.IsEmpty != false)
            return TimeSpan.Zero;

        // A sink that hangs while it opens is never given a batch. Its wait counts from when work was first seen in its queue.
        _unopenedSince ??= Stopwatch.GetTimestamp();
        return Stopwatch.GetElapsedTime(_unopenedSince.Value);
    }

    /// <summary>Notes that the sink has all that was committed before a time. That time only moves forward.</summary>
    private void WasCurrent(DateTime? time)
    {
        if (_currentAt is null || time > _currentAt)
            _currentAt = time;
    }
}
