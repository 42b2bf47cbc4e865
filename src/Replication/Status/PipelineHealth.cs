namespace CdcService.Replication;

/// <summary>How well a pipeline is, from the best to the worst. The numbers are those of the metric <c>cdc.health</c>.</summary>
public enum HealthLevel
{
    /// <summary>Changes flow to every sink, and nothing is left to do.</summary>
    Ok = 0,

    /// <summary>Nothing is wrong, but the pipeline starts, stands by or copies tables.</summary>
    Busy = 1,

    /// <summary>A sink is behind or incomplete, or something needs an operator.</summary>
    Warning = 2,

    /// <summary>Changes do not reach some sink.</summary>
    Failing = 3,
}

/// <summary>One reason why a pipeline is not simply well.</summary>
public sealed record HealthReason
{
    internal HealthReason(HealthLevel level, string summary, string message)
    {
        Level = level;
        Summary = summary;
        Message = message;
    }

    /// <summary>How grave it is.</summary>
    public HealthLevel Level { get; }

    /// <summary>A word or two, such as <c>sink down</c>.</summary>
    public string Summary { get; }

    /// <summary>The cause and any remedy, in whole sentences.</summary>
    public string Message { get; }
}

/// <summary>The verdict on a pipeline's status.</summary>
public sealed record PipelineHealth
{
    internal PipelineHealth(IEnumerable<HealthReason> reasons) => Reasons = [.. reasons.OrderByDescending(reason => reason.Level)];

    /// <summary>The level of the gravest reason.</summary>
    public HealthLevel Level => Reasons is [var gravest, ..] ? gravest.Level : HealthLevel.Ok;

    /// <summary>The summary of the gravest reason, or <c>streaming</c> if there is none.</summary>
    public string Summary => Reasons is [var gravest, ..] ? gravest.Summary : "streaming";

    /// <summary>Every reason, the gravest first.</summary>
    public IReadOnlyList<HealthReason> Reasons { get; }
}
