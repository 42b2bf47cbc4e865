using System.Globalization;
using CdcService.Replication;
using CdcService.Replication.Status;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Http;

namespace CdcService.Telemetry;

/// <summary>The HTTP routes. All are read-only, and none returns row data.</summary>
internal static class Routes
{
    // The page shows names as plain text. If a mistake let markup through, this policy would still keep it from running.
    private const string Policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self';"
        + " img-src data:; frame-ancestors 'none'";

    private const int TablesByDefault = 100;

    private static readonly string[] Reading = ["GET", "HEAD"];

    public static void Map(WebApplication app, PipelineMonitor monitor)
    {
        monitor.CountTables();
        app.Use((context, next) =>
        {
            var headers = context.Response.Headers;
            headers.ContentSecurityPolicy = Policy;
            headers.XContentTypeOptions = "nosniff";
            headers.CacheControl = "no-store";
            return next(context);
        });
        app.MapPrometheusScrapingEndpoint();
        Add("/", _ => Asset("index.html", "text/html"));
        Add("/status.js", _ => Asset("status.js", "text/javascript"));
        Add("/charts.js", _ => Asset("charts.js", "text/javascript"));
        Add("/status.css", _ => Asset("status.css", "text/css"));
        Add("/status", request => WithLimit(request, most => Results.Json(monitor.FullStatus(most), StatusJson.Default.PipelineStatus)));
        Add("/tables", request => WithLimit(request, most =>
        {
            var tables = monitor.Tables(request.Query["match"].ToString(), most ?? TablesByDefault);
            return Results.Json(tables, StatusJson.Default.TableList);
        }));

        // A restart would not cure a failing sink, and it would stop the others. So such a sink fails only the readiness check.
        Add("/healthz", request => HealthOf(monitor.Status(), request, asksReadiness: false));
        Add("/readyz", request => HealthOf(monitor.Status(), request, asksReadiness: true));

        void Add(string path, Func<HttpRequest, IResult> answer) =>
            app.MapMethods(path, Reading, context => answer(context.Request).ExecuteAsync(context));
    }

    private static IResult Asset(string name, string type) =>
        Results.Stream(typeof(Routes).Assembly.GetManifestResourceStream(name)!, $"{type}; charset=utf-8");

    private static IResult WithLimit(HttpRequest request, Func<int?, IResult> answer)
    {
        string? limit = request.Query["limit"];
        if (limit is null)
            return answer(null);
        return int.TryParse(limit, NumberStyles.None, CultureInfo.InvariantCulture, out var most)
            ? answer(most)
            : Results.Text("limit must be a whole number, such as ?limit=100.\n", statusCode: StatusCodes.Status400BadRequest);
    }

    private static IResult HealthOf(PipelineStatus status, HttpRequest request, bool asksReadiness)
    {
        string? only = request.Query["sink"];
        var sinks = status.Sinks
            .Where(sink => only is null || sink.Name == only)
            .ToDictionary(sink => sink.Name, sink => sink.State);
        if (sinks.Count == 0 && status.Sinks.Count > 0)
            return Results.NotFound();
        var isWell = status.State != PipelinePhase.Reconnecting && sinks.Values.All(state => state is SinkState.Ok or SinkState.CatchingUp);
        var isReady = isWell && status.State is PipelinePhase.Streaming or PipelinePhase.Snapshot;
        var health = new Health(isWell ? "ok" : "degraded", status.State, sinks);
        return Results.Json(health, StatusJson.Default.Health, statusCode: asksReadiness && !isReady ? 503 : 200);
    }
}
