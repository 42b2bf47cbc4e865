using System.Net;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Replication.Primitives;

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

        web.AnswerWith(_ => 503);
        await rig.Db.ExecuteAsync("insert into items values (1, 'SECRET')");
        Assert.Equal(
            """{"status":"degraded","state":"streaming","sinks":{"file":"ok","webhook":"retrying"}}""",
            await UntilAsync(rig.HttpPort, "/readyz", HttpStatusCode.ServiceUnavailable));
        await UntilAsync(rig.HttpPort, "/readyz?sink=file", HttpStatusCode.OK);
        await Wait.Until(async () => (await rig.Cdc.RunAsync("status")).Output.Contains("Sink webhook: retrying"));
        web.AnswerWith(_ => 200);
        await UntilAsync(rig.HttpPort, "/readyz", HttpStatusCode.OK);

        web.AnswerWith(_ => 422);
        await rig.Db.ExecuteAsync("insert into items values (2, 'SECRET')");
        await UntilAsync(rig.HttpPort, "/readyz?sink=webhook", HttpStatusCode.ServiceUnavailable);
        var status = await UntilAsync(rig.HttpPort, "/status", HttpStatusCode.OK);
        Assert.Equal("stopped", (string?)JsonNode.Parse(status)!["sinks"]![1]!["state"]);
        Assert.DoesNotMatch("SECRET|hunter2", status);
        Assert.Equal(HttpStatusCode.MethodNotAllowed, (await _http.PostAsync($"http://127.0.0.1:{rig.HttpPort}/status", null)).StatusCode);
    }

    [Fact]
    public async Task A_real_Prometheus_scrapes_every_documented_metric_and_accepts_the_alert_rules()
    {
        await using var rig = await CreateAsync($"{Rig.Items}; insert into items values (0); create table slow (id int primary key)");
        rig.Options.Source.SnapshotRowsPerSecond = 20;
        rig.ConfigureProgram();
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
        Assert.True(names.Count >= 13);
        foreach (var name in names)
            await Wait.Until(async () => (await QueryAsync($"{{__name__=~\"{name}(_count)?\"}}")).Contains(name), name);
        Assert.Contains("SUCCESS", await ChildProcess.RunAsync("promtool", ["check", "rules", alerts]));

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
    public async Task Chromium_shows_the_pipeline_its_copies_and_its_error_with_names_as_text()
    {
        await using var rig = await CreateAsync(
            $"create table {Sql.Identifier(Name)} as select generate_series(1, 5000) id, 'SECRET' note");
        rig.Options.Source.SnapshotRowsPerSecond = 20;
        rig.ConfigureProgram(
            new { name = "copy", type = "file", path = "changes.jsonl" },
            new { name = "hook", type = "webhook", url = $"http://127.0.0.1:{PostgresServer.FreePort()}" });
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("The sink hook failed");

        var page = await ChildProcess.RunAsync("chromium",
        [
            "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
            "--disable-component-update", "--disable-sync", "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            .. Environment.IsPrivilegedProcess ? new[] { "--no-sandbox" } : [],
            $"--user-data-dir={rig.Cdc.Directory["browser"]}", "--virtual-time-budget=3500", "--dump-dom",
            $"http://127.0.0.1:{rig.HttpPort}/",
        ]).InTime();

        string[] shown =
        [
            "<title>cdc</title>", $"<b id=\"slot\">{rig.Slot}</b>", "public.&lt;img src=x", "<progress",
            "badge retrying", "hook: 127.0.0.1", "It is tried again",
        ];
        Assert.All(shown, text => Assert.Contains(text, page));
        Assert.Equal(4, Regex.Count(page, "<polyline [^>]*points=\"[^\" ]+ [^\"]+\""));
        Assert.DoesNotMatch("<img|SECRET", page);
    }

    private static async Task<Rig> CreateAsync(string schema)
    {
        var rig = await Rig.CreateAsync(schema);
        rig.HttpPort = PostgresServer.FreePort();
        return rig;
    }

    [GeneratedRegex(@"\bcdc_[a-z_]+")]
    private static partial Regex MetricName();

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
