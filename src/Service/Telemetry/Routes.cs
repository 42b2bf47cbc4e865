using CdcService.Replication.Monitoring;
using CdcService.Replication.Status;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Http;

namespace CdcService.Telemetry;

/// <summary>The HTTP routes. All only read, and none has row data.</summary>
internal static class Routes
{
    // The page shows names as text. This keeps a mistake in that from running anything.
    private const string Policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

    private static readonly string[] Reading = ["GET", "HEAD"];

    public static void Map(WebApplication app, PipelineMonitor monitor)
    {
        app.Use((context, next) =>
        {
            var headers = context.Response.Headers;
            (headers.ContentSecurityPolicy, headers.XContentTypeOptions, headers.CacheControl) = (Policy, "nosniff", "no-store");
            return next(context);
        });
        app.MapPrometheusScrapingEndpoint();
        Add("/", _ => Asset("index.html", "text/html"));
        Add("/status.js", _ => Asset("status.js", "text/javascript"));
        Add("/status.css", _ => Asset("status.css", "text/css"));
        Add("/status", _ => Results.Json(monitor.Status(), StatusJson.Default.PipelineStatus));

        // A restart cures no sink's trouble, and would stop the others. So only readiness fails for one.
        Add("/healthz", request => HealthOf(monitor.Status(), request, asksReadiness: false));
        Add("/readyz", request => HealthOf(monitor.Status(), request, asksReadiness: true));

        void Add(string path, Func<HttpRequest, IResult> answer) => app.MapMethods(path, Reading, context => answer(context.Request).ExecuteAsync(context));
    }

    private static IResult Asset(string name, string type) => Results.Stream(typeof(Routes).Assembly.GetManifestResourceStream(name)!, $"{type}; charset=utf-8");

    private static IResult HealthOf(PipelineStatus status, HttpRequest request, bool asksReadiness)
    {
        string? only = request.Query["sink"];
        var sinks = status.Sinks.Where(sink => sink.Name == (only ?? sink.Name)).ToDictionary(sink => sink.Name, sink => sink.State);
        if (sinks.Count == 0 && status.Sinks.Length > 0)
            return Results.NotFound();
        var isWell = status.State != Phase.Reconnecting && sinks.Values.All(state => state is SinkState.Ok or SinkState.CatchingUp);
        var isReady = isWell && status.State is Phase.Streaming or Phase.Snapshot;
        return Results.Json(new Health(isWell ? "ok" : "degraded", status.State, sinks), StatusJson.Default.Health, statusCode: asksReadiness && !isReady ? 503 : 200);
    }
}
