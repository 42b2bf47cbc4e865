namespace CdcService.Replication;

/// <summary>Everything that a <see cref="Pipeline"/> needs. Do not change it once the pipeline is made.</summary>
public sealed class PipelineOptions
{
    /// <summary>Where changes come from.</summary>
    public required SourceOptions Source { get; init; }

    /// <summary>Where changes go. At least one.</summary>
    public IList<SinkRegistration> Sinks { get; } = [];

    /// <summary>Where checkpoints are kept. One pipeline uses it at a time.</summary>
    public string StateDirectory { get; set; } = ".cdc";

    /// <summary>How long a stop waits for sinks to acknowledge what they have been given.</summary>
    public TimeSpan DrainTimeout { get; set; } = TimeSpan.FromSeconds(15);

    internal void Validate()
    {
        Source.Validate();
        if (Sinks.Count == 0)
            throw new CdcException(CdcErrorKind.Configuration, "There is no sink. Add one to \"sinks\", such as { \"name\": \"out\", \"type\": \"stdout\" }.");
        if (Sinks.GroupBy(sink => sink.Name).FirstOrDefault(same => same.Count() > 1) is { } repeated)
            throw new CdcException(CdcErrorKind.Configuration, $"Two sinks are named \"{repeated.Key}\". A checkpoint is kept by name, so give each its own.");
        foreach (var sink in Sinks)
            sink.Validate();
    }
}
