using System.Buffers;
using System.Net;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Replication.Primitives;
using Microsoft.AspNetCore.Http;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed partial class TelemetryTests : IDisposable
{
    private const string Name = "<img src=x onerror=\"document.title='run'\">";

    private readonly HttpClient _http = new(new SocketsHttpHandler { UseProxy = false });

    public void Dispose() => _http.Dispose();

    [Fact]
    public async Task Health_is_per_sink_and_a_standby_instance_is_healthy()
    {
        await using var rig = await CreateAsync(Rig.Items);
        await using var web = await WebServer.StartAsync();
        rig.ConfigureProgram(new { type = "file", path = "changes.jsonl" }, new { type = "webhook", url = web.Url + "/hunter2" });
        using var service = rig.Cdc.Start("run");
        await UntilAsync(rig.HttpPort, "/readyz", HttpStatusCode.OK);
        var standbyPort = PostgresServer.FreePort();
        rig.Cdc.Environment["CDC_HTTP__LISTEN"] = $"{standbyPort}";
        using var standby = rig.Cdc.Start("run");
        await standby.LoggedAsync("Standing by");
        Assert.Equal("""{"status":"ok","state":"standby","sinks":{}}""", await UntilAsync(standbyPort, "/healthz", HttpStatusCode.OK));
        Assert.Equal("busy standby", await BadgeAsync(standbyPort));
        await Wait.Until(async () => await BadgeAsync(rig.HttpPort) == "ok streaming");

        web.AnswerWith(_ => 503);
        await rig.Db.ExecuteAsync("insert into items values (1, 'SECRET')");
        Assert.Equal(
            """{"status":"degraded","state":"streaming","sinks":{"file":"ok","webhook":"retrying"}}""",
            await UntilAsync(rig.HttpPort, "/readyz", HttpStatusCode.ServiceUnavailable));
        await UntilAsync(rig.HttpPort, "/readyz?sink=file", HttpStatusCode.OK);
        Assert.Equal("failing sink down", await BadgeAsync(rig.HttpPort));
        var printed = "";
        await Wait.Until(async () => (printed = (await rig.Cdc.RunAsync("status")).Output).Contains("Sink webhook: retrying"));
        Assert.StartsWith($"Database {rig.Db.Name} on 127.0.0.1:{rig.Server.Port}: failing (sink down", printed);
        web.AnswerWith(_ => 200);
        await UntilAsync(rig.HttpPort, "/readyz", HttpStatusCode.OK);

        web.AnswerWith(_ => 422);
        await rig.Db.ExecuteAsync("insert into items values (2, 'SECRET')");
        await UntilAsync(rig.HttpPort, "/readyz?sink=webhook", HttpStatusCode.ServiceUnavailable);
        var status = await UntilAsync(rig.HttpPort, "/status", HttpStatusCode.OK);
        Assert.Equal("stopped", (string?)JsonNode.Parse(status)!["sinks"]![1]!["state"]);
        Assert.DoesNotMatch("SECRET|hunter2", status);
        Assert.Contains("whole number", await UntilAsync(rig.HttpPort, "/tables?limit=-1", HttpStatusCode.BadRequest));
        Assert.Equal(HttpStatusCode.MethodNotAllowed, (await _http.PostAsync($"http://127.0.0.1:{rig.HttpPort}/status", null)).StatusCode);
    }

    [Fact]
    public async Task A_real_Prometheus_scrapes_every_documented_metric_accepts_the_alert_rules_and_fills_the_dashboard()
    {
        await using var rig = await CreateAsync($"{Rig.Items}; insert into items values (0); create table slow (id int primary key)");
        rig.Options.Source.SnapshotRowsPerSecond = 20;
        rig.ConfigureProgram(new { name = "copy", type = "file", path = "changes.jsonl", deadLetters = "dead" });
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("Streaming");
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 7)", "insert into slow select generate_series(1, 5000)");
        await rig.Cdc.RunAsync("backfill", "slow");
        var port = PostgresServer.FreePort();
        var alerts = Checkout.PathOf("docker/alerts.yml");
        await File.WriteAllTextAsync(
            rig.Cdc.Directory["prometheus.yml"],
            $"global: {{ scrape_interval: 1s }}\nrule_files: ['{alerts}']\n"
            + $"scrape_configs: [{{ job_name: cdc, static_configs: [{{ targets: ['127.0.0.1:{rig.HttpPort}'] }}] }}]");
        using var prometheus = new ChildProcess("prometheus",
        [
            $"--config.file={rig.Cdc.Directory["prometheus.yml"]}",
            $"--storage.tsdb.path={rig.Cdc.Directory["tsdb"]}",
            $"--web.listen-address=127.0.0.1:{port}",
        ]);

        const string Inserts = """cdc_changes_total{sink="copy",table="public.items",op="insert"}""";
        await Wait.Until(async () => (await QueryAsync(Inserts)).Contains(",\"7\"]"));

        var documented = Checkout.Read("docs/operations/telemetry.md") + File.ReadAllText(alerts);
        var names = MetricName().Matches(documented).Select(name => name.Value).Distinct().ToList();
        Assert.True(names.Count >= 17);
        foreach (var name in names)
            await Wait.Until(async () => (await QueryAsync($"{{__name__=~\"{name}(_count)?\"}}")).Contains(name), name);
        Assert.Contains("SUCCESS", await ChildProcess.RunAsync("promtool", ["check", "rules", alerts]));

        var dashboard = JsonNode.Parse(Checkout.Read("docker/grafana-dashboard.json"))!;
        Assert.Equal("label_values(cdc_active, slot)", (string?)dashboard["templating"]!["list"]![1]!["query"]);
        var slots = JsonNode.Parse(await UntilAsync(port, "/api/v1/label/slot/values?match[]=cdc_active", HttpStatusCode.OK))!;
        var slot = (string)Assert.Single(slots["data"]!.AsArray())!;
        var targets = dashboard["panels"]!.AsArray().SelectMany(panel => panel!["targets"]!.AsArray()).ToList();
        Assert.True(targets.Count >= 19);
        foreach (var target in targets)
        {
            var query = ((string)target!["expr"]!).Replace("$slot", slot).Replace("$__rate_interval", "1m");
            await Wait.Until(() => HasDataAsync(query, (string)target["legendFormat"]!), query);
        }

        async Task<bool> HasDataAsync(string query, string legend)
        {
            // A quantile of the latency exists only if there were commits between two scrapes.
            await rig.Db.ExecuteAsync("update items set note = 'again' where id = 1");
            var series = JsonNode.Parse(await QueryAsync(query))!["data"]!["result"]!.AsArray();
            var labels = LegendLabel().Matches(legend).Select(label => label.Groups[1].Value);
            return series.Any(one => (string?)one!["value"]![1] != "NaN" && labels.All(label => one["metric"]![label] is not null));
        }

        Task<string> QueryAsync(string query) => UntilAsync(port, $"/api/v1/query?query={Uri.EscapeDataString(query)}", HttpStatusCode.OK);
    }

    [Fact]
    public async Task Metrics_and_spans_go_out_over_OTLP_and_the_log_is_JSON_with_a_wire_trace_and_no_row_data()
    {
        await using var rig = await Rig.CreateAsync();
        await using var collector = await WebServer.StartAsync();
        rig.ConfigureProgram();
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1, 'SECRET')");
        rig.Cdc.Environment["OTEL_EXPORTER_OTLP_ENDPOINT"] = collector.Url;
        rig.Cdc.Environment["OTEL_EXPORTER_OTLP_PROTOCOL"] = "http/protobuf";
        rig.Cdc.Environment["OTEL_SERVICE_NAME"] = "my-cdc";
        rig.Cdc.Environment["CDC_LOG__LEVEL"] = "debug";

        var log = await rig.Cdc.CatchUpAsync();

        var sent = collector.Requests.ToLookup(request => request.Target, request => request.Text);
        Assert.All(["cdc.changes", "cdc.latency", "my-cdc"], text => Assert.Contains(text, string.Concat(sent["/v1/metrics"])));
        Assert.Contains("cdc.batch", string.Concat(sent["/v1/traces"]));
        var lines = log.Split('\n', StringSplitOptions.RemoveEmptyEntries).Select(line => JsonNode.Parse(line)!).ToList();
        Assert.Contains(lines, line => (string?)line["level"] == "debug" && (string?)line["kind"] == "Insert" && line["lsn"] is not null);
        Assert.DoesNotContain("SECRET", log + string.Concat(sent.SelectMany(texts => texts)));
    }

    [Fact]
    public async Task Chromium_shows_a_sink_that_is_down_with_names_as_text_and_then_that_cdc_is_gone()
    {
        var table = Sql.Identifier(Name);
        await using var rig = await CreateAsync(
            $"create table {table} as select generate_series(1, 5000) id, 'SECRET' note; alter table {table} add primary key (id)");
        rig.Options.Source.SnapshotRowsPerSecond = 20;
        rig.Cdc.Environment["PGPASSWORD"] = "hunter2";
        rig.ConfigureProgram(
            new { name = "copy", type = "file", path = "changes.jsonl", deadLetters = "dead" },
            new { name = "hook", type = "webhook", url = $"http://127.0.0.1:{PostgresServer.FreePort()}" });
        Directory.CreateDirectory(rig.Cdc.Directory["dead/copy"]);
        await File.WriteAllTextAsync(rig.Cdc.Directory["dead/copy/of-an-earlier-run.json"], "{}");
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("The sink hook failed");

        var page = await BrowseAsync(rig, $"http://127.0.0.1:{rig.HttpPort}/");

        string[] shown =
        [
            "<title>sink down · cdc</title>", "id=\"state\" class=\"badge failing\"", $"<b id=\"database\">{rig.Db.Name}</b>", rig.Slot,
            ">webhook<", ">retrying<", "\"hook\" is down: 127.0.0.1", "It is tried again", "\"copy\" has 1 dead letter(s)",
            "<bdi>public.&lt;img src=x", "1 sink down", "<progress", "In all, with 1 table(s) left",
        ];
        Assert.All(shown, text => Assert.Contains(text, page));
        Assert.Equal(4, Regex.Count(page, "<polyline [^>]*points=\"[^\" ]+ [^\"]+\""));
        Assert.DoesNotMatch("<img|SECRET|hunter2", page);

        // The proxy passes the first status on, and then answers as a proxy does once cdc has stopped.
        await using var proxy = await WebServer.StartAsync();
        var statuses = 0;
        proxy.Answer = async (request, response) =>
        {
            if (request.Target.StartsWith("/status?", StringComparison.Ordinal) && Interlocked.Increment(ref statuses) > 1)
                return StatusCodes.Status502BadGateway;
            using var answer = await _http.GetAsync($"http://127.0.0.1:{rig.HttpPort}{request.Target}");
            response.ContentType = answer.Content.Headers.ContentType?.ToString();
            response.BodyWriter.Write(await answer.Content.ReadAsByteArrayAsync());
            return StatusCodes.Status200OK;
        };
        var stale = await BrowseAsync(rig, proxy.Url);

        Assert.All(["<title>not answering", "The figures below are from", ">unknown<", rig.Db.Name], text => Assert.Contains(text, stale));
        Assert.DoesNotContain("badge ok", stale);
    }

    private static Task<string> BrowseAsync(Rig rig, string url) => ChildProcess.RunAsync("chromium",
    [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
        "--disable-component-update", "--disable-sync", "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        .. Environment.IsPrivilegedProcess ? new[] { "--no-sandbox" } : [],
        $"--user-data-dir={rig.Cdc.Directory["browser"]}", "--virtual-time-budget=3500", "--dump-dom", url,
    ]).InTime();

    private static async Task<Rig> CreateAsync(string schema)
    {
        var rig = await Rig.CreateAsync(schema);
        rig.HttpPort = PostgresServer.FreePort();
        return rig;
    }

    [GeneratedRegex(@"\bcdc_[a-z_]+")]
    private static partial Regex MetricName();

    [GeneratedRegex(@"\{\{(\w+)\}\}")]
    private static partial Regex LegendLabel();

    private async Task<string> BadgeAsync(int? port)
    {
        var health = JsonNode.Parse(await UntilAsync(port, "/status", HttpStatusCode.OK))!["health"]!;
        return $"{health["level"]} {health["summary"]}";
    }

    private async Task<string> UntilAsync(int? port, string path, HttpStatusCode status)
    {
        var body = "";
        await Wait.Until(
            async () =>
            {
                try
                {
                    using var response = await _http.GetAsync($"http://127.0.0.1:{port}{path}");
                    body = await response.Content.ReadAsStringAsync();
                    return response.StatusCode == status;
                }
                catch (HttpRequestException)
                {
                    return false;
                }
            },
            $"{status} from {path}");
        return body;
    }
}
