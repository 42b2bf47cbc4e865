namespace CdcService.Replication;

/// <summary>How a row in a sink differs from the source.</summary>
public enum DifferenceKind
{
    /// <summary>The sink lacks it.</summary>
    Missing,

    /// <summary>The sink has other values.</summary>
    Stale,

    /// <summary>The source lacks it.</summary>
    Extra,
}
