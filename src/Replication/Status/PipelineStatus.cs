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

    internal static CopyStatus[] Of(SavedBackfillState? backfills)
    {
        var copies = new List<CopyStatus>();
        foreach (var (sink, jobs) in backfills?.Jobs ?? [])
        {
            foreach (var job in jobs.Values)
            {
                var table = backfills!.Tables.GetValueOrDefault(job.Table)?.ToString() ?? "?";
                copies.Add(new CopyStatus { Table = table, Sink = sink, Fraction = FractionOf(job) });
            }
        }

        foreach (var (sink, documents) in backfills?.Documents ?? [])
        {
            foreach (var (name, document) in documents.Where(each => each.Value.Jobs.Length > 0))
            {
                // The size is an estimate, so an unfinished job must not look done.
                var fraction = (double)document.Jobs.Sum(job => job.Sent) / Math.Max(1, document.Jobs.Sum(job => job.Size));
                var table = $"{DocumentNode.Schema}.{name}";
                copies.Add(new CopyStatus { Table = table, Sink = sink, Fraction = Math.Round(Math.Min(0.99, fraction), 4) });
            }
        }

        return [.. copies];
    }

    private static double FractionOf(BackfillJob job)
    {
        if (job.Left is null || job.Size == 0)
            return 0;
        var fractionLeft = (double)job.Remaining() / job.Size;
        return Math.Round(Math.Max(0, 1 - fractionLeft), 4);
    }
}

/// <summary>How a pipeline is doing. <c>/status</c> and <c>cdc status --json</c> have these fields.</summary>
public sealed record PipelineStatus
{
    internal PipelineStatus(IEnumerable<SinkStatus> sinks, SavedBackfillState? backfills, Trouble? pipelineError)
    {
        Sinks = [.. sinks.Select(sink => Complete(sink, backfills))];
        Snapshots = CopyStatus.Of(backfills);
        BackfillsDue = backfills?.AllDue() ?? [];
        LastError = Sinks
            .Select(sink => sink.LastError)
            .Append(pipelineError)
            .MaxBy(error => error?.At);
    }

    /// <summary>What it is doing.</summary>
    public PipelinePhase State { get; internal init; }

    /// <summary>Its slot's name.</summary>
    public string Slot { get; internal init; } = "";

    /// <summary>The end of the server's WAL.</summary>
    public Lsn? WalEnd { get; internal init; }

    /// <summary>The position that is confirmed to the server. Null without a slot.</summary>
    public Lsn? Confirmed { get; internal init; }

    /// <summary>The WAL that the server keeps for the slot.</summary>
    public long? RetainedWalBytes { get; internal init; }

    /// <summary>The status of each sink.</summary>
    public IReadOnlyList<SinkStatus> Sinks { get; internal init; }

    /// <summary>The copies that are not finished.</summary>
    public IReadOnlyList<CopyStatus> Snapshots { get; internal init; }

    /// <summary>The tables for which an operator should ask for a backfill, each with advice on what to do.</summary>
    public IReadOnlyDictionary<string, string> BackfillsDue { get; internal init; }

    /// <summary>The <see cref="Gap"/> if there is one, and otherwise the latest error of the pipeline or a sink.</summary>
    public Trouble? LastError { get => Gap ?? field; private init; }

    /// <summary>A gap that keeps the pipeline from running.</summary>
    public Trouble? Gap { get; internal init; }

    /// <summary>What it has been waiting for, or trying again, for more than a few seconds.</summary>
    public IReadOnlyList<Trouble> Waits { get; internal init; } = [];

    /// <summary>How many bytes of WAL the slowest sink is behind.</summary>
    public long? LagBytes => Sinks.Max(sink => sink.LagBytes);

    /// <summary>How many seconds ago the slowest sink last had every change.</summary>
    public double? LagSeconds => Sinks.Max(sink => sink.LagSeconds);

    /// <summary>Adds what the backfill state knows of a sink to its status.</summary>
    private static SinkStatus Complete(SinkStatus sink, SavedBackfillState? backfills) => sink with
    {
        ResyncDue = backfills?.Resyncs?.GetValueOrDefault(sink.Name)?.Cause,
        Reindex = backfills?.Reindexes?.GetValueOrDefault(sink.Name)?.Describe(),
        PassedOver = backfills?.PassedOver?.GetValueOrDefault(sink.Name) ?? sink.PassedOver,
    };
}
