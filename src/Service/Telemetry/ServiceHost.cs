using System.Net;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Status;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.Extensions.Configuration;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;
using OpenTelemetry.Metrics;
using OpenTelemetry.Resources;
using OpenTelemetry.Trace;
using Serilog;

namespace CdcService.Telemetry;

/// <summary>The generic host of the web server and of OpenTelemetry. Each of the three is loaded only when it is asked for.</summary>
internal static class ServiceHost
{
    public static bool IsNeeded(IPEndPoint? listen) => listen is not null || Exports("METRICS") || Exports("TRACES");

    public static async Task<IHost> StartAsync(IPEndPoint? listen, PipelineMonitor monitor, Logging logging)
    {
        monitor.IsWatched = listen is not null || Exports("METRICS");
        var host = listen is null ? WithoutWeb(logging) : Web(listen, monitor, logging);
        try
        {
            await host.StartAsync();
            return host;
        }
        catch (Exception e) when (e is IOException or System.Net.Sockets.SocketException)
        {
            host.Dispose();
            var reason = e.GetBaseException().Message.TrimEnd('.');
            throw new CdcException(
                CdcErrorKind.Failure,
                $"Cannot listen on {listen}: {reason}. Set http.listen to a free port of this machine.",
                e);
        }
    }

    private static IHost WithoutWeb(Logging logging)
    {
        var builder = Host.CreateEmptyApplicationBuilder(new() { ContentRootPath = AppContext.BaseDirectory });
        return Configure(builder, logging, serves: false).Build();
    }

    private static WebApplication Web(IPEndPoint listen, PipelineMonitor monitor, Logging logging)
    {
        var builder = WebApplication.CreateEmptyBuilder(new() { ContentRootPath = AppContext.BaseDirectory });
        Configure(builder, logging, serves: true);
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel =>
        {
            kestrel.Listen(listen);
            kestrel.AddServerHeader = false;
            kestrel.Limits.MaxRequestBodySize = 0;
            kestrel.Limits.MaxConcurrentConnections = 200;
        });
        builder.Services.AddRoutingCore();
        var app = builder.Build();
        Routes.Map(app, monitor);
        return app;
    }

    private static T Configure<T>(T builder, Logging logging, bool serves)
        where T : IHostApplicationBuilder
    {
        builder.Services.Configure<ConsoleLifetimeOptions>(lifetime => lifetime.SuppressStatusMessages = true);
        builder.Services.AddSerilog(logging.Serilog);
        AddTelemetry(builder, serves);
        return builder;
    }

    private static void AddTelemetry(IHostApplicationBuilder builder, bool serves)
    {
        builder.Configuration.AddEnvironmentVariables();
        var version = typeof(ServiceHost).Assembly.GetName().Version!.ToString(3);
        var telemetry = builder.Services.AddOpenTelemetry()
            .ConfigureResource(resource => resource.AddService("cdc", serviceVersion: version).AddEnvironmentVariableDetector())
            .WithMetrics(metrics =>
            {
                // A thousand tables with several operations and several sinks would exceed the default limit on series.
                metrics.AddMeter(Metrics.Name).AddView("cdc.changes*", new MetricStreamConfiguration { CardinalityLimit = 20_000 });
                if (serves)
                    metrics.AddPrometheusExporter(prometheus => prometheus.ScrapeResponseCacheDurationMilliseconds = 0);
            });
        if (Exports("METRICS"))
            telemetry.WithMetrics(metrics => metrics.AddOtlpExporter(otlp => Aim(otlp, "METRICS")));
        if (Exports("TRACES"))
            telemetry.WithTracing(traces => traces.AddSource(Metrics.Name).AddOtlpExporter(otlp => Aim(otlp, "TRACES")));
    }

    /// <summary>Whether OpenTelemetry's environment variables ask for a signal to be exported over OTLP.</summary>
    private static bool Exports(string signal)
    {
        if (Variable($"OTEL_{signal}_EXPORTER") is { } exporter)
            return exporter.Contains("otlp", StringComparison.OrdinalIgnoreCase);
        var endpoint = Variable("OTEL_EXPORTER_OTLP_ENDPOINT") ?? Variable($"OTEL_EXPORTER_OTLP_{signal}_ENDPOINT");
        return endpoint is not null;
    }

    /// <summary>
    /// Applies a signal's own variables, because an exporter that is added for one signal reads only the variables that
    /// all signals share.
    /// </summary>
    private static void Aim(OpenTelemetry.Exporter.OtlpExporterOptions otlp, string signal)
    {
        if (Variable($"OTEL_EXPORTER_OTLP_{signal}_PROTOCOL") is { } protocol)
        {
            otlp.Protocol = protocol == "grpc"
                ? OpenTelemetry.Exporter.OtlpExportProtocol.Grpc
                : OpenTelemetry.Exporter.OtlpExportProtocol.HttpProtobuf;
        }

        if (Uri.TryCreate(Variable($"OTEL_EXPORTER_OTLP_{signal}_ENDPOINT"), UriKind.Absolute, out var endpoint))
            otlp.Endpoint = endpoint;
        otlp.Headers = Variable($"OTEL_EXPORTER_OTLP_{signal}_HEADERS") ?? otlp.Headers;
    }

    private static string? Variable(string name) => Environment.GetEnvironmentVariable(name) is { Length: > 0 } value ? value : null;
}
