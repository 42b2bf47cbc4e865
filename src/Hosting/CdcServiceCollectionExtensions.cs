using CdcService.Replication;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace CdcService.Hosting;

/// <summary>Adds change data capture to a host.</summary>
public static class CdcServiceCollectionExtensions
{
    /// <summary>
    /// Runs a pipeline for as long as the host runs. An error that needs the operator stops the host, and sets
    /// <see cref="Environment.ExitCode"/> as the cdc program would: 1 for a failure, 2 for wrong options, 3 for a gap.
    /// </summary>
    /// <param name="services">The host's services.</param>
    /// <param name="connection">As in <see cref="SourceOptions.Connection"/>.</param>
    public static CdcBuilder AddCdc(this IServiceCollection services, string connection)
    {
        var builder = new CdcBuilder(services, connection);
        services.AddSingleton(builder);
        services.AddSingleton<IHostedService>(provider => CreateRunner(builder, provider));
        return builder;
    }

    private static PipelineRunner CreateRunner(CdcBuilder builder, IServiceProvider provider)
    {
        try
        {
            RequireOwnState(builder, provider);
            return builder.Build(provider);
        }
        catch (CdcException e)
        {
            ExitCodes.ReportIfUnhandled(e);
            throw;
        }
    }

    private static void RequireOwnState(CdcBuilder builder, IServiceProvider provider)
    {
        // Of two pipelines with the same state, one would stand by for ever, while the other dropped the first one's checkpoints.
        var withSameState = provider.GetServices<CdcBuilder>().Count(other => StateOf(other.Options) == StateOf(builder.Options));
        if (withSameState > 1)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                "Two calls of AddCdc have the same state. "
                + "Add all handlers to one, or give each its own Options.Source.Slot and Options.StateDirectory.");
        }
    }

    private static string StateOf(PipelineOptions options) => options.StateConnection is { } connection
        ? $"{connection} {options.StateTable} {options.Source.Slot}"
        : Path.TrimEndingDirectorySeparator(Path.GetFullPath(options.StateDirectory));
}
