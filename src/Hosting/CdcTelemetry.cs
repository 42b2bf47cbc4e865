using CdcService.Replication.Monitoring;

namespace CdcService.Hosting;

/// <summary>What a host needs to collect a pipeline's metrics and spans.</summary>
public static class CdcTelemetry
{
    /// <summary>The name of the meter and of the activity source, for <c>AddMeter</c>, <c>EnableMetrics</c> and <c>AddSource</c>.</summary>
    public const string Name = Metrics.Name;
}
