using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Tests;

/// <summary>What a program written against <c>cdc</c> can depend on, one item a line, found by running it.</summary>
internal static partial class Surface
{
    private static readonly string[] Routes = ["/", "/healthz", "/readyz", "/readyz?sink=file", "/status", "/metrics"];

    public static async Task<SortedSet<string>> ReadAsync()
    {
        await using var rig = await Rig.CreateAsync("""
            create table items (id int primary key, note text, large text);
            alter table items alter large set storage external;
            insert into items values (1, 'cup', repeat('x', 3000));
            create table slow (id int primary key)
            """);
        var surface = new SortedSet<string>(StringComparer.Ordinal);
        await AddCommandsAsync(rig.Cdc, [], surface);
        var schema = JsonNode.Parse(Checkout.Read("cdc.schema.json"))!;
        AddSettings(schema, schema["properties"]!["sinks"]!["items"]!["definitions"]!, "", surface);
        await AddOutputsAsync(rig, surface);
        await AddRoutesAsync(rig, surface);
        return surface;
    }

    private static async Task AddCommandsAsync(CdcProgram cdc, string[] command, SortedSet<string> surface)
    {
        var name = string.Join(' ', ["command cdc", .. command]);
        var section = "";
        surface.Add(name);
        foreach (var line in (await cdc.RunAsync([.. command, "--help"])).Output.Split('\n'))
        {
            section = line is [not ' ', ..] ? line : section;
            if (line is not [' ', ' ', not ' ', ..])
                continue;
            var entry = line.Trim().Split("  ")[0];
            if (section == "Commands:")
                await AddCommandsAsync(cdc, [.. command, entry.Split(' ')[0]], surface);
            else if (section is "Options:" or "Arguments:")
                surface.Add($"{name} {entry}");
        }
    }

    private static void AddSettings(JsonNode schema, JsonNode shared, string path, SortedSet<string> surface)
    {
        if ((string?)schema["$ref"] is { } reference)
        {
            // A setting that contains itself, as a document's node does, is listed to its first level.
            if (!reference.Contains("/definitions/"))
                return;
            schema = shared[reference.Split('/')[^1]]!;
        }

        foreach (var choice in schema["enum"]?.AsArray() ?? [])
            surface.Add($"setting {path[1..]} = {choice}");
        if (schema["items"] is { } items)
            AddSettings(items, shared, path + "[]", surface);
        foreach (var type in schema["allOf"]?.AsArray() ?? [])
            AddSettings(type!["then"]!, shared, $"{path}({type["if"]!["properties"]!["type"]!["const"]})", surface);
        foreach (var (key, setting) in schema["properties"]?.AsObject() ?? [])
        {
            surface.Add($"setting {$"{path}.{key}"[1..]}");
            if (key != "type")
                AddSettings(setting!, shared, $"{path}.{key}", surface);
        }
    }

    private static async Task AddOutputsAsync(Rig rig, SortedSet<string> surface)
    {
        rig.HttpPort = PostgresServer.FreePort();
        rig.Options.Source.SnapshotRowsPerSecond = 50;
        rig.ConfigureProgram(
            new { type = "file", path = "json" },
            new { type = "file", name = "debezium", path = "debezium", format = "debezium", debezium = new { schemas = false } },
            new { type = "file", name = "cloudevents", path = "cloudevents", format = "cloudevents" },
            new { type = "audit", directory = "audit" },
            new { type = "sqlite", path = "search.db" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            """select pg_logical_emit_message(true, 'cdc.context', '{}'); update items set note = 'blue cup'""",
            @"select pg_logical_emit_message(true, 'app', 'text'), pg_logical_emit_message(true, 'app', '\xff'::bytea)",
            "insert into slow values (1); delete from slow; truncate slow");
        await rig.Cdc.CatchUpAsync();

        foreach (var format in new[] { "json", "debezium", "cloudevents" })
            AddFields($"event {format}", rig.Cdc.Lines(format), surface);
        AddFields("record audit", rig.Cdc.Lines("audit/00000000000000000001.jsonl"), surface);
        surface.UnionWith(rig.Cdc.Lines("json").Select(line => $"event json op = {JsonNode.Parse(line)!["op"]}"));
        var tampered = rig.Cdc.Lines("json").Select(line => line.Replace("blue cup", "grey cup"));
        await File.WriteAllLinesAsync(rig.Cdc.Directory["json"], tampered);
        string[] commands =
            ["doctor", "status", "verify --sink file", "audit verify", "audit history items 1 --at 2999-01-01", "search cup", "plugins"];
        foreach (var command in commands)
        {
            var (code, output, _) = await rig.Cdc.RunAsync([.. command.Split(' '), "--json"]);
            var lines = output.Split('\n', StringSplitOptions.RemoveEmptyEntries);
            surface.Add($"output {command} exits {code}");
            AddFields($"output {command}", lines, surface);
            var checks = lines.Select(line => JsonNode.Parse(line)!["check"]).OfType<JsonNode>();
            surface.UnionWith(checks.Select(check => $"output doctor check = {check}"));
        }
    }

    private static async Task AddRoutesAsync(Rig rig, SortedSet<string> surface)
    {
        using var http = new HttpClient(new SocketsHttpHandler { UseProxy = false })
        {
            BaseAddress = new Uri($"http://127.0.0.1:{rig.HttpPort}"),
        };
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("Streaming");
        await rig.Db.ExecuteAsync("insert into slow select generate_series(1, 5000)");
        await rig.Cdc.RunAsync("backfill", "slow");
        string[] late = ["cdc_snapshot_progress{", "cdc_snapshot_rows_total{", "cdc_latency_seconds_sum{", "cdc_wal_retained_bytes{"];
        await Wait.Until(async () => late.All((await http.GetStringAsync("/metrics")).Contains));

        foreach (var route in Routes)
        {
            using var answer = await http.GetAsync(route);
            var type = answer.Content.Headers.ContentType?.MediaType;
            var body = await answer.Content.ReadAsStringAsync();
            surface.Add($"route {route} answers {type}");
            if (type == "application/json")
                AddFields($"route {route}", [body], surface);
            foreach (Match sample in Sample().Matches(body))
            {
                var labels = sample.Groups["label"].Captures.Where(label => !label.Value.StartsWith("otel_", StringComparison.Ordinal));
                surface.UnionWith(labels.Select(label => $"metric {sample.Groups["name"]} {label}"));
            }
        }
    }

    private static void AddFields(string owner, IEnumerable<string> lines, SortedSet<string> surface)
    {
        foreach (var line in lines)
            Add(JsonNode.Parse(line), "");

        void Add(JsonNode? node, string path)
        {
            foreach (var item in node as JsonArray ?? [])
                Add(item, path + "[]");
            foreach (var (name, value) in node as JsonObject ?? [])
            {
                surface.Add($"{owner} {path}.{name}");

                // These hold the user's own names, or are there only after an error.
                if (name is not ("key" or "before" or "after" or "row" or "lastError"))
                    Add(value, $"{path}.{name}");
            }
        }
    }

    [GeneratedRegex("""^(?<name>cdc_\w+)\{((?<label>\w+)="[^"]*",?)+\}""", RegexOptions.Multiline)]
    private static partial Regex Sample();
}
