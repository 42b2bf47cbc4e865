using System.Diagnostics;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Status;

/// <summary>Follows how a pipeline is doing, for its status and its metrics. All members are safe to call from any task.</summary>
internal sealed class PipelineMonitor
{
    private readonly string _slot;
    private readonly long _walWarningBytes;
    private readonly Dictionary<string, string?> _types;
    private readonly Dictionary<string, DeadLetterCount> _deadLetters;
    private volatile WalUse? _wal;
    private volatile BackfillWatch? _backfills;

    // When the source last answered, or else when the present phase began.
    private long _heardAt;

    public PipelineMonitor(PipelineOptions options, ILogger logger)
    {
        Waits = new Waits(logger);
        _slot = options.Source.Slot;
        _walWarningBytes = options.Source.RetainedWalWarningBytes;
        _deadLetters = options.Sinks.ToDictionary(sink => sink.Name, sink => new DeadLetterCount(sink.CountDeadLetters));
        _types = options.Sinks.ToDictionary(sink => sink.Name, sink => sink.Type);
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
    public Checkpointer? Checkpointer
    {
        get;
        set
        {
            _backfills = value is null ? null : new BackfillWatch(value.State.Backfills);
            field = value;
        }
    }

    public DatabaseStatus? Database { get; set; }

    private BackfillOverview Backfills => _backfills?.Overview() ?? BackfillOverview.Empty;

    /// <summary>Starts to count each table's changes, for <see cref="Tables"/>.</summary>
    public void CountTables() => Metrics.Tables = new TableCounts(TimeProvider.System);

    /// <summary>Creates the pipeline's instruments. They exist until the result is disposed.</summary>
    public IDisposable PublishMetrics()
    {
        var meter = Metrics.Publish();
        new StatusGauges(_slot, () => FullStatus()).AddTo(meter);
        return meter;
    }

    public void Enter(PipelinePhase phase, string? trouble = null)
    {
        Volatile.Write(ref _heardAt, Stopwatch.GetTimestamp());
        Phase = phase;
        if (trouble is not null)
            LastError = new Trouble(DateTime.UtcNow, trouble);
        var reasonToWait = phase == PipelinePhase.Reconnecting ? trouble : null;
        Waits.Set(PipelinePhase.Reconnecting, reasonToWait, isLogged: false);
        Entered?.Invoke(phase);
    }

    public void Measured(WalUse wal)
    {
        _wal = wal;
        Volatile.Write(ref _heardAt, Stopwatch.GetTimestamp());
        foreach (var sink in Sinks.Values)
            sink.Measured(wal.End);
        Checkpointer?.NotesMayHaveChanged();
    }

    /// <summary>The status as far as it is in memory. Health checks use it, because they must not wait for a disk.</summary>
    public PipelineStatus Status()
    {
        var holder = Checkpointer;
        var wal = _wal;
        var confirmed = holder?.Confirmable;

        // The end of the WAL was measured a moment ago, and the confirmed position may have passed it since.
        var walEnd = confirmed > wal?.End ? confirmed : wal?.End;
        var phase = Phase;
        var isMeasuring = IsWatched && phase is PipelinePhase.Snapshot or PipelinePhase.Streaming;
        var sinks = holder is null ? [] : Sinks.Values.Select(sink => sink.Status() with { Type = _types[sink.Name] });
        return new PipelineStatus(sinks, Backfills, LastError)
        {
            State = phase,
            Database = Database,
            Slot = _slot,
            WalEnd = walEnd,
            Confirmed = confirmed,
            RetainedWalBytes = wal?.Retained,
            RetainedWalRisk = holder is null ? null : wal?.Risk(_walWarningBytes),
            SourceSilence = isMeasuring ? Stopwatch.GetElapsedTime(Volatile.Read(ref _heardAt)) : TimeSpan.Zero,
            Waits = Waits.Long,
        };
    }

    /// <summary>The status with each sink's dead letters counted.</summary>
    /// <param name="most">The most entries in each list that grows with the number of tables. Null for all.</param>
    public PipelineStatus FullStatus(int? most = null)
    {
        var status = Status();
        var full = status with { Sinks = [.. status.Sinks.Select(sink => _deadLetters[sink.Name].AddTo(sink))] };
        return most is null ? full : full.Limited(most.Value);
    }

    /// <summary>Lists the first tables that have a text in their name.</summary>
    public TableList Tables(string match, int most) => TableList.Of(Backfills.Tables, Status(), Metrics.Tables, match, most);
}
