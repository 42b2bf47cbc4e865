using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Status;

/// <summary>Follows how a pipeline is doing, for its status and its metrics. All members are safe to call from any task.</summary>
internal sealed class PipelineMonitor
{
    private readonly string _slot;
    private volatile MeasuredWal? _wal;

    public PipelineMonitor(PipelineOptions options, ILogger logger)
    {
        Waits = new Waits(logger);
        _slot = options.Source.Slot;
        Metrics = new Metrics(_slot);
        Sinks = options.Sinks.ToDictionary(sink => sink.Name, sink => new SinkMonitor(sink.Name, Metrics));
    }

    /// <summary>Raised with each new phase.</summary>
    public event Action<PipelinePhase>? Entered;

    public Metrics Metrics { get; }

    public Waits Waits { get; }

    public Dictionary<string, SinkMonitor> Sinks { get; }

    /// <summary>Whether the status is served over HTTP or as metrics. If so, the end of the WAL is measured at least each second.</summary>
    public bool IsWatched { get; set; }

    public PipelinePhase Phase { get; private set; }

    public Trouble? LastError { get; private set; }

    /// <summary>Null unless this instance holds the state.</summary>
    public Checkpointer? Checkpointer { get; set; }

    /// <summary>Creates the pipeline's instruments. They exist until the result is disposed.</summary>
    public IDisposable PublishMetrics()
    {
        var meter = Metrics.Publish();
        new StatusGauges(_slot, Status).AddTo(meter);
        return meter;
    }

    public void Enter(PipelinePhase phase, string? trouble = null)
    {
        Phase = phase;
        if (trouble is not null)
            LastError = new Trouble(DateTime.UtcNow, trouble);
        var reasonToWait = phase == PipelinePhase.Reconnecting ? trouble : null;
        Waits.Set(PipelinePhase.Reconnecting, reasonToWait, isLogged: false);
        Entered?.Invoke(phase);
    }

    public void Measured(Lsn walEnd, long retainedBytes)
    {
        _wal = new(walEnd, retainedBytes);
        foreach (var sink in Sinks.Values)
            sink.Measured(walEnd);
        Checkpointer?.NotesMayHaveChanged();
    }

    public PipelineStatus Status()
    {
        var holder = Checkpointer;
        var wal = _wal;
        var sinks = holder is null ? [] : Sinks.Values.Select(sink => sink.Status());
        return new PipelineStatus(sinks, holder?.State.Backfills.ToSaved(), LastError)
        {
            State = Phase,
            Slot = _slot,
            WalEnd = wal?.End,
            Confirmed = holder?.Confirmable,
            RetainedWalBytes = wal?.RetainedBytes,
            Waits = Waits.Long,
        };
    }

    private sealed record MeasuredWal(Lsn End, long RetainedBytes);
}
