using CdcService.Replication.State;

namespace CdcService.Replication;

/// <summary>What a pipeline is doing.</summary>
public enum PipelinePhase
{
    /// <summary>It connects and checks its source.</summary>
    Starting,

    /// <summary>Another instance holds the state.</summary>
    Standby,

    /// <summary>It copies the tables, before the stream begins.</summary>
    Snapshot,

    /// <summary>It reads changes.</summary>
    Streaming,

    /// <summary>It has lost the source, and tries again.</summary>
    Reconnecting,

    /// <summary>It is not running.</summary>
    Stopped,
}

/// <summary>One sink's unfinished copy of one table.</summary>
public sealed record CopyStatus
{
    private CopyStatus()
    {
    }

    /// <summary>The table, as <c>schema.table</c>.</summary>
    public string Table { get; internal init; } = "";

    /// <summary>The sink's name.</summary>
    public string Sink { get; internal init; } = "";

    /// <summary>How much the sink has acknowledged, from 0 to 1.</summary>
    public double Fraction { get; internal init; }

    internal static CopyStatus[] Of(SavedBackfillState? backfills) =>
    [
        .. (backfills?.Jobs ?? []).SelectMany(sink => sink.Value.Values, (sink, job) => new CopyStatus
        {
            Table = backfills!.Tables.GetValueOrDefault(job.Table)?.ToString() ?? "?",
            Sink = sink.Key,
            Fraction = FractionOf(job),
        }),
    ];

    private static double FractionOf(BackfillJob job) =>
        job.Left is null || job.Size == 0 ? 0 : Math.Round(Math.Max(0, 1 - ((double)job.Remaining() / job.Size)), 4);
}

/// <summary>How a pipeline is doing. <c>/status</c> and <c>cdc status --json</c> have these fields.</summary>
public sealed record PipelineStatus
{
    internal PipelineStatus(IEnumerable<SinkStatus> sinks, SavedBackfillState? backfills, Trouble? pipelineError)
    {
        Sinks = [.. sinks.Select(sink => Complete(sink, backfills))];
        Snapshots = CopyStatus.Of(backfills);
        BackfillsDue = backfills?.AllDue() ?? [];
        LastError = Sinks.Select(sink => sink.LastError).Append(pipelineError).MaxBy(error => error?.At);
    }

    /// <summary>What it is doing.</summary>
    public PipelinePhase State { get; internal init; }

    /// <summary>Its slot's name.</summary>
    public string Slot { get; internal init; } = "";

    /// <summary>The end of the server's log.</summary>
    public Lsn? WalEnd { get; internal init; }

    /// <summary>The position that is confirmed to the server. Null without a slot.</summary>
    public Lsn? Confirmed { get; internal init; }

    /// <summary>The WAL that the server keeps for the slot.</summary>
    public long? RetainedWalBytes { get; internal init; }

    /// <summary>Each sink.</summary>
    public IReadOnlyList<SinkStatus> Sinks { get; internal init; }

    /// <summary>The copies that are not finished.</summary>
    public IReadOnlyList<CopyStatus> Snapshots { get; internal init; }

    /// <summary>The tables that need an operator to ask for a backfill, each with the advice.</summary>
    public IReadOnlyDictionary<string, string> BackfillsDue { get; internal init; }

    /// <summary>The gap, or else the latest error of the pipeline or a sink.</summary>
    public Trouble? LastError { get => Gap ?? field; private init; }

    /// <summary>A gap that keeps the pipeline from running.</summary>
    public Trouble? Gap { get; internal init; }

    /// <summary>What it has been waiting for, or trying again, for more than a few seconds.</summary>
    public IReadOnlyList<Trouble> Waits { get; internal init; } = [];

    /// <summary>The WAL that the slowest sink has not passed.</summary>
    public long? LagBytes => Sinks.Max(sink => sink.LagBytes);

    /// <summary>How long ago the slowest sink last had everything.</summary>
    public double? LagSeconds => Sinks.Max(sink => sink.LagSeconds);

    /// <summary>Adds what the backfill state knows of a sink to its status.</summary>
    private static SinkStatus Complete(SinkStatus sink, SavedBackfillState? backfills) => sink with
    {
        ResyncDue = backfills?.Resyncs?.GetValueOrDefault(sink.Name)?.Cause,
        PassedOver = backfills?.PassedOver?.GetValueOrDefault(sink.Name) ?? sink.PassedOver,
    };
}
