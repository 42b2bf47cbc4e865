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

/// <summary>The generic host around a pipeline. The web server and OpenTelemetry are loaded only when they are asked for.</summary>
internal static class ServiceHost
{
    public static async Task<IHost> StartAsync(IPEndPoint? listen, PipelineMonitor monitor, Logging logging)
    {
        monitor.IsWatched = listen is not null || Exports("METRICS");
        var host = listen is null ? Configure(Host.CreateEmptyApplicationBuilder(new() { ContentRootPath = AppContext.BaseDirectory }), logging, serves: false).Build() : Web(listen, monitor, logging);
        try
        {
            await host.StartAsync();
            return host;
        }
        catch (Exception e) when (e is IOException or System.Net.Sockets.SocketException)
        {
            host.Dispose();
            throw new CdcException(CdcErrorKind.Failure, $"Cannot listen on {listen}: {e.GetBaseException().Message.TrimEnd('.')}. Set http.listen to a free port of this machine.", e);
        }
    }

    private static WebApplication Web(IPEndPoint listen, PipelineMonitor monitor, Logging logging)
    {
        var builder = Configure(WebApplication.CreateEmptyBuilder(new() { ContentRootPath = AppContext.BaseDirectory }), logging, serves: true);
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel =>
        {
            kestrel.Listen(listen);
            (kestrel.AddServerHeader, kestrel.Limits.MaxRequestBodySize, kestrel.Limits.MaxConcurrentConnections) = (false, 0, 200);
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
        if (serves || Exports("METRICS") || Exports("TRACES"))
            AddTelemetry(builder, serves);
        return builder;
    }

    private static void AddTelemetry(IHostApplicationBuilder builder, bool serves)
    {
        builder.Configuration.AddEnvironmentVariables();
        var telemetry = builder.Services.AddOpenTelemetry()
            .ConfigureResource(resource => resource.AddService("cdc", serviceVersion: typeof(ServiceHost).Assembly.GetName().Version!.ToString(3)).AddEnvironmentVariableDetector())
            .WithMetrics(metrics =>
            {
                // A thousand tables, several operations and several sinks pass the default limit on series.
                metrics.AddMeter(Metrics.Name).AddView("cdc.changes*", new MetricStreamConfiguration { CardinalityLimit = 20_000 });
                if (serves)
                    metrics.AddPrometheusExporter(prometheus => prometheus.ScrapeResponseCacheDurationMilliseconds = 0);
            });
        if (Exports("METRICS"))
            telemetry.WithMetrics(metrics => metrics.AddOtlpExporter(otlp => Aim(otlp, "METRICS")));
        if (Exports("TRACES"))
            telemetry.WithTracing(traces => traces.AddSource(Metrics.Name).AddOtlpExporter(otlp => Aim(otlp, "TRACES")));
    }

    private static bool Exports(string signal) => Variable($"OTEL_{signal}_EXPORTER") is var exporter
        && (exporter is null ? (Variable("OTEL_EXPORTER_OTLP_ENDPOINT") ?? Variable($"OTEL_EXPORTER_OTLP_{signal}_ENDPOINT")) is not null : exporter.Contains("otlp", StringComparison.OrdinalIgnoreCase));

    /// <summary>An exporter that is added for one signal reads only the variables that all signals share.</summary>
    private static void Aim(OpenTelemetry.Exporter.OtlpExporterOptions otlp, string signal)
    {
        if (Variable($"OTEL_EXPORTER_OTLP_{signal}_PROTOCOL") is { } protocol)
            otlp.Protocol = protocol == "grpc" ? OpenTelemetry.Exporter.OtlpExportProtocol.Grpc : OpenTelemetry.Exporter.OtlpExportProtocol.HttpProtobuf;
        if (Uri.TryCreate(Variable($"OTEL_EXPORTER_OTLP_{signal}_ENDPOINT"), UriKind.Absolute, out var endpoint))
            otlp.Endpoint = endpoint;
        otlp.Headers = Variable($"OTEL_EXPORTER_OTLP_{signal}_HEADERS") ?? otlp.Headers;
    }

    private static string? Variable(string name) => Environment.GetEnvironmentVariable(name) is { Length: > 0 } value ? value : null;
}
