using CdcService.Replication;
using Microsoft.Extensions.Diagnostics.HealthChecks;

namespace CdcService.Hosting;

/// <summary>
/// Judges the host's pipelines by what they last saw, without a query. It leaves errors' messages to the log, because a handler's
/// own exception may quote a row, and a health report is often public.
/// </summary>
internal sealed class CdcHealthCheck(IReadOnlyList<CdcBuilder> pipelines, TimeSpan? maxLag) : IHealthCheck
{
    public Task<HealthCheckResult> CheckHealthAsync(HealthCheckContext context, CancellationToken cancellationToken = default)
    {
        var failed = context.Registration.FailureStatus;
        var findings = new List<Finding>();
        var data = new Dictionary<string, object>();
        if (pipelines.Count == 0)
            findings.Add(new Finding(failed, "There is no pipeline. Call AddCdc on the services."));
        foreach (var pipeline in pipelines)
        {
            var slot = pipeline.Options.Source.Slot;
            var status = pipeline.Runner?.Status();
            var phase = status?.State ?? PipelinePhase.Starting;
            data[slot] = phase.ToString();
            findings.Add(new Finding(HealthOf(phase, failed), $"The pipeline of the slot \"{slot}\" is in the state {phase}."));
            foreach (var sink in status?.Sinks ?? [])
            {
                data[$"{slot}/{sink.Name}"] = sink.State.ToString();
                if (Judge(sink, failed) is { } finding)
                    findings.Add(finding);
            }
        }

        var worst = findings.Min(finding => finding.Health);
        var description = string.Join(' ', findings.OrderBy(finding => finding.Health).Select(finding => finding.Text));
        return Task.FromResult(new HealthCheckResult(worst, description, data: data));
    }

    /// <summary>What passes by itself only degrades the health, since a restart would not help.</summary>
    private static HealthStatus HealthOf(PipelinePhase phase, HealthStatus failed) => phase switch
    {
        PipelinePhase.Stopped => failed,
        PipelinePhase.Starting or PipelinePhase.Reconnecting => HealthStatus.Degraded,
        _ => HealthStatus.Healthy,
    };

    private Finding? Judge(SinkStatus sink, HealthStatus failed)
    {
        if (sink.State is SinkState.Stopped or SinkState.Retrying or SinkState.Stalled)
        {
            var health = sink.State == SinkState.Stopped ? failed : HealthStatus.Degraded;
            return new Finding(health, $"\"{sink.Name}\" is in the state {sink.State}, and the log says why.");
        }

        return sink.LagSeconds > maxLag?.TotalSeconds
            ? new Finding(HealthStatus.Degraded, $"\"{sink.Name}\" is {sink.LagSeconds:0} s behind.")
            : null;
    }

    private sealed record Finding(HealthStatus Health, string Text);
}
