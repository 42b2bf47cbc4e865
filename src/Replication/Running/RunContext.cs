using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>What lasts from one connection of a run to the next.</summary>
internal sealed class RunContext(PipelineOptions options, Checkpointer checkpointer, SinkSet sinks, StopRequest stop, bool untilCaughtUp, ILogger logger)
{
    public PipelineOptions Options => options;

    public Checkpointer Checkpointer => checkpointer;

    public SinkSet Sinks => sinks;

    public StopRequest Stop => stop;

    public bool UntilCaughtUp => untilCaughtUp;

    public ILogger Logger => logger;

    public Publications Publications { get; } = new(options.Source, logger);

    /// <summary>With <see cref="UntilCaughtUp"/>, the end of the log at the first connection.</summary>
    public Lsn? Target { get; set; }

    /// <summary>A transaction that has to be read without streaming.</summary>
    public uint? Unstreamable { get; set; }
}
