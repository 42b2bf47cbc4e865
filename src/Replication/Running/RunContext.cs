using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>What lasts from one connection of a run to the next.</summary>
internal sealed class RunContext(PipelineOptions options, Checkpointer checkpointer, SinkSet sinks, StopRequest stop, bool untilCaughtUp, WarningLog warnings, PipelineMonitor monitor)
{
    public PipelineOptions Options => options;

    public Checkpointer Checkpointer => checkpointer;

    public SinkSet Sinks => sinks;

    public StopRequest Stop => stop;

    public bool UntilCaughtUp => untilCaughtUp;

    public WarningLog Warnings => warnings;

    public PipelineMonitor Monitor => monitor;

    public ILogger Logger => warnings.Logger;

    public Publications Publications { get; } = new(options.Source, warnings, checkpointer.Catalog);

    public RecentCommits Sent { get; } = new();

    public OpenWriters Writers { get; } = new();

    public RateLimit Rate { get; } = new(options.Source.SnapshotRowsPerSecond);

    public BackfillMeter Meter { get; } = new(checkpointer.Backfills);

    /// <summary>With <see cref="UntilCaughtUp"/>, the end of the log at the first connection.</summary>
    public Lsn? Target { get; set; }

    /// <summary>Off for the connection that follows a <see cref="StreamingUnsafeException"/>.</summary>
    public bool StreamsOpenTransactions { get; set; } = true;

    public IEnumerable<SinkRegistration> SinksOf(PublishedTable table) => options.Sinks.Where(sink => sink.Takes(table, checkpointer.Catalog));
}
