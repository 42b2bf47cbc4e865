using System.Diagnostics;
using CdcService.Replication.Monitoring;

namespace CdcService.Replication.Delivery;

/// <summary>Follows how one sink is doing.</summary>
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
    private int _inFlight;
    private long _changes, _retries, _deadLetters;

    public string Name => name;

    public bool IsDetached { get; set; }

    /// <summary>A new holder of the state begins.</summary>
    public void Begin(SinkQueue queue, Lsn? position, SinkNote? saved)
    {
        lock (_lock)
            (_queue, _position, _currentAt, _state, _inFlight, IsDetached) = (queue, position, saved?.CurrentAt, SinkState.Ok, 0, false);
    }

    /// <summary>Nothing is in flight any more.</summary>
    public void Rewound()
    {
        lock (_lock)
            _inFlight = 0;
    }

    /// <summary>A sink with nothing to send cannot show in any other way that it works again.</summary>
    public void Opened()
    {
        lock (_lock)
            _state = _queue?.HasChanges == false ? SinkState.Ok : _state;
    }

    /// <summary>Starts a batch's span.</summary>
    public Activity? Sending(ChangeBatch batch)
    {
        lock (_lock)
            _waitingSince = _inFlight++ == 0 ? Stopwatch.GetTimestamp() : _waitingSince;
        return metrics is null || batch.Count == 0 ? null : Metrics.StartBatch(name, batch);
    }

    public void Delivered(ChangeBatch batch)
    {
        metrics?.Delivered(name, batch);
        lock (_lock)
        {
            (_waitingSince, _inFlight) = (Stopwatch.GetTimestamp(), _inFlight - 1);
            if (batch.Count == 0)
                return;
            (_state, _changes) = (SinkState.Ok, _changes + batch.Count);
            WasCurrent(batch[^1].Transaction?.CommittedAt);
        }
    }

    public void Reached(Lsn position)
    {
        lock (_lock)
        {
            _position = Lsn.Max(_position ?? default, position);
            WasCurrent(_position >= _wal?.End ? _wal?.At : null);
        }
    }

    /// <summary>The log ends here now.</summary>
    public void Measured(Lsn walEnd)
    {
        lock (_lock)
        {
            _wal = (walEnd, DateTime.UtcNow);
            WasCurrent(_position >= walEnd || _currentAt is null ? DateTime.UtcNow : null);
        }
    }

    public void Failed(Exception error)
    {
        lock (_lock)
            (_state, _retries, _error) = (SinkState.Retrying, _retries + 1, new Trouble(DateTime.UtcNow, $"{error.Message.TrimEnd('.')}. It is tried again, and nothing is lost."));
    }

    /// <summary>The message about a refused change may quote its key, so it is left to the log.</summary>
    public void Stopped(CdcException error)
    {
        var message = error.InnerException is SinkException { Position: { } position }
            ? $"It refuses the event {position}. The log names the row and the fix. Remove the cause and restart cdc, or give the sink a deadLetters directory."
            : error.Message;
        lock (_lock)
            (_state, _error) = (SinkState.Stopped, new Trouble(DateTime.UtcNow, message));
    }

    public void DeadLettered(Position position)
    {
        lock (_lock)
            (_deadLetters, _error) = (_deadLetters + 1, new Trouble(DateTime.UtcNow, $"The event {position} is a dead letter. Remove the cause, and run cdc replay --sink {name}."));
    }

    public SinkNote Note()
    {
        lock (_lock)
        {
            if (_state == SinkState.Ok && _inFlight > 0 && Stopwatch.GetElapsedTime(_waitingSince) is var waited && waited > Patience)
                return new SinkNote(SinkState.Stalled, _currentAt, new Trouble(DateTime.UtcNow - waited, "It acknowledges nothing. Check that its destination is up; cdc doctor tries to reach it."));
            return new SinkNote(_state == SinkState.Ok && IsDetached ? SinkState.CatchingUp : _state, _currentAt, _error);
        }
    }

    public SinkStatus Status()
    {
        lock (_lock)
        {
            var note = Note();
            return SinkStatus.Of(name, note, _position, _wal?.End, isWaiting: note.State != SinkState.Ok) with { BufferBytes = _queue?.Cost ?? 0, Changes = _changes, Retries = _retries, DeadLetters = _deadLetters };
        }
    }

    private void WasCurrent(DateTime? time) => _currentAt = _currentAt is null || time > _currentAt ? time : _currentAt;
}
