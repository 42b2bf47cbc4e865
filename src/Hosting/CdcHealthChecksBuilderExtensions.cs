using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Diagnostics.HealthChecks;

namespace CdcService.Hosting;

/// <summary>Adds change data capture to a host's health checks.</summary>
public static class CdcHealthChecksBuilderExtensions
{
    /// <summary>
    /// Checks all pipelines of the host. They are healthy while they read their source or stand by, degraded while they connect or a
    /// handler is retried or stalls, and unhealthy once one of them or a handler has stopped for good.
    /// </summary>
    /// <param name="checks">The host's health checks.</param>
    /// <param name="name">The check's name.</param>
    /// <param name="maxLag">How far a handler or sink may be behind before the health is degraded. Null is any lag.</param>
    /// <param name="failureStatus">What is reported in place of unhealthy.</param>
    /// <param name="tags">The tags that select the check.</param>
    public static IHealthChecksBuilder AddCdc(
        this IHealthChecksBuilder checks,
        string name = "cdc",
        TimeSpan? maxLag = null,
        HealthStatus? failureStatus = null,
        IEnumerable<string>? tags = null)
    {
        return checks.Add(new HealthCheckRegistration(name, Create, failureStatus, tags));

        IHealthCheck Create(IServiceProvider services) => new CdcHealthCheck([.. services.GetServices<CdcBuilder>()], maxLag);
    }
}
