using CdcService.Replication;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;
using Microsoft.Extensions.Logging;

namespace CdcService.Hosting;

/// <summary>Adds change data capture to a host.</summary>
public static class CdcServiceCollectionExtensions
{
    /// <summary>Runs a pipeline for as long as the host runs. An error that needs the operator stops the host.</summary>
    /// <param name="services">The host's.</param>
    /// <param name="connection">As in <see cref="SourceOptions.Connection"/>.</param>
    public static CdcBuilder AddCdc(this IServiceCollection services, string connection)
    {
        var builder = new CdcBuilder(services, connection);
        services.AddSingleton<IHostedService>(provider => new Runner(new Pipeline(builder.Build(provider), provider.GetService<ILoggerFactory>()?.CreateLogger("CdcService")), builder.Hub));
        return builder;
    }

    private sealed class Runner(Pipeline pipeline, ChangeHub? hub) : BackgroundService
    {
        protected override async Task ExecuteAsync(CancellationToken stoppingToken)
        {
            hub?.Follow(pipeline);
            var running = pipeline.RunAsync(stoppingToken);
            await running.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            hub?.Close(running.Exception?.InnerException);
            await running;
        }
    }
}
