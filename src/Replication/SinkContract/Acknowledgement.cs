namespace CdcService.Replication;

/// <summary>A sink's answer to a write, which tells the pipeline when the batch is durable.</summary>
public sealed class Acknowledgement
{
    private Acknowledgement(Task durable) => Durable = durable;

    /// <summary>The batch is durable already.</summary>
    public static Acknowledgement Now { get; } = new(Task.CompletedTask);

    /// <summary>Succeeds when the batch is durable.</summary>
    public Task Durable { get; }

    /// <summary>The batch is durable when the task succeeds. Tasks may complete in any order.</summary>
    public static Acknowledgement When(Task durable) => new(durable);
}
