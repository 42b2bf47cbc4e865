using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>
/// What the release stored opens whole, and its pipeline goes on. Only the OIDs in its state are adapted to the test's server.
/// </summary>
[Trait("Suite", "Once")]
public sealed class StoredFormatTests
{
    [Fact]
    public async Task Every_sink_goes_on_from_what_the_release_left_and_repeats_nothing()
    {
        using var cdc = new HostedCdc();
        var database = await RestoreAsync(cdc, "sinks", ".cdc", [ReleasedFiles.Schema, .. ReleasedFiles.Changes]);
        await using var server = database.Server;
        await using var search = await SearchServer.StartAsync();
        await using var web = await WebServer.StartAsync();
        using var kafka = KafkaCluster.StandIn(brokers: 1);
        using var topics = await TopicReader.CreateAsync(kafka, 1, ReleasedFiles.Topic, $"{ReleasedFiles.Topic}.position");
        await LoadServersAsync(cdc, database, search, kafka);
        cdc.Configure(ReleasedFiles.Configuration(database, kafka.BootstrapServers, search.Options.Url, search.Index, web.Url));
        var head = (string)JsonNode.Parse(cdc.Lines("audit-table.jsonl")[^1])!["hash"]!;
        Assert.StartsWith("OK: 8 record(s)", await SucceedAsync(cdc, "audit", "verify", "--sink", "trail"));
        Assert.Contains("{\"id\":1}", await SucceedAsync(cdc, "search", "changed"));

        await database.ExecuteAsync("insert into items values (7, 'later', 'secret')");
        Assert.Contains("1 dead letter(s)", await SucceedAsync(cdc, "replay", "--sink", "hook"));
        await cdc.CatchUpAsync();

        Assert.StartsWith("OK: 9 record(s)", await SucceedAsync(cdc, "audit", "verify", "--sink", "trail"));
        Assert.StartsWith("OK: 9 record(s)", await SucceedAsync(cdc, "audit", "verify", "--sink", "rows", "--head", head));
        Assert.Contains("~ note: \"note 1\" → \"changed\"", await SucceedAsync(cdc, "audit", "history", "items", "1", "--sink", "trail"));
        foreach (var sink in new[] { "file", "local", "index" })
            Assert.Contains("6 matching, 0 missing, 0 stale, 0 extra", await SucceedAsync(cdc, "verify", "--sink", sink));
        Assert.Equal(9, cdc.Lines().Count);
        var records = (await topics.ReadToEndAsync()).Where(record => record.Topic == ReleasedFiles.Topic);
        Assert.Equal(["{\"id\":7}"], records.Select(record => record.Key));
        var posted = web.Accepted.SelectMany(request => JsonNode.Parse(request.Body)!.AsArray());
        Assert.Equal([6, 7], posted.Select(change => (int)change!["key"]!["id"]!).Order());
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_snapshot_that_the_release_began_is_finished_and_not_begun_again(bool stateInTable)
    {
        using var cdc = new HostedCdc();
        var fixture = stateInTable ? "snapshot-in-table" : "snapshot";
        var database = await RestoreAsync(cdc, fixture, stateInTable ? "" : ".cdc", [ReleasedFiles.LargeSchema]);
        await using var server = database.Server;
        if (stateInTable)
        {
            await CreateOwnTableAsync(database, "state", "pipeline text, name text, document text not null, primary key (pipeline, name)");
            foreach (var name in new[] { "state", "catalog", "tables" })
            {
                var document = File.ReadAllText(cdc.Directory[$"{name}.json"]);
                await database.ExecuteAsync($"insert into cdc.state values ('cdc', '{name}', $json${document}$json$)");
            }
        }

        cdc.Configure(ReleasedFiles.SnapshotConfiguration(database, stateInTable, rowsPerSecond: 0));
        var copied = Regex.Match(await cdc.CatchUpAsync(), @"Copied (\d+) rows");

        Assert.InRange(int.Parse(copied.Groups[1].Value), 1, 199);
        Assert.Contains("200 matching, 0 missing, 0 stale, 0 extra", await SucceedAsync(cdc, "verify"));
    }

    /// <summary>Lays a fixture out, and makes a server that stands where the release's did.</summary>
    private static async Task<TestDatabase> RestoreAsync(CdcProgram cdc, string fixture, string stateDirectory, string[] transactions)
    {
        ReleasedFiles.Copy(Path.Combine(ReleasedFiles.Root, fixture), cdc.Directory.Root);
        if (stateDirectory.Length > 0)
            Directory.Move(cdc.Directory["state"], cdc.Directory[stateDirectory]);
        var documents = Array.ConvertAll(
            ["state", "tables", "catalog"],
            name => cdc.Directory[Path.Combine(stateDirectory, $"{name}.json")]);
        var state = JsonNode.Parse(await File.ReadAllTextAsync(documents[0]))!;
        var table = JsonNode.Parse(await File.ReadAllTextAsync(documents[1]))!["tables"]![0]!;

        var server = await PostgresServer.StartAsAsync(ulong.Parse((string)state["source"]!["systemId"]!));
        await server.Database().ExecuteAsync($"create database {ReleasedFiles.Database}");
        var database = server.Database(ReleasedFiles.Database);
        await database.ExecuteAsync(
        [
            .. transactions,
            """
            create publication cdc for table items with (publish_via_partition_root = true);
            create publication cdc_inserts with (publish_via_partition_root = true, publish = 'insert, truncate');
            comment on publication cdc is 'Managed by cdc for the slot cdc';
            comment on publication cdc_inserts is 'Managed by cdc for the slot cdc'
            """,
            "select pg_create_logical_replication_slot('cdc', 'pgoutput')",
        ]);
        await database.PassAsync(state["checkpoints"]!.AsObject().Max(sink => Lsn.Parse((string)sink.Value!["resume"]!)));

        var publications = state["source"]!["publications"]!;
        var oids = new Dictionary<string, string>
        {
            [$"{table["oid"]}"] = await database.ScalarAsync<string>("select 'items'::regclass::oid::text"),
            [$"{table["membership"]}"] = await database.ScalarAsync<string>("select oid::text from pg_publication_rel"),
            [$"{publications[0]}"] = await database.ScalarAsync<string>("select oid::text from pg_publication where pubname = 'cdc'"),
            [$"{publications[1]}"] =
                await database.ScalarAsync<string>("select oid::text from pg_publication where pubname = 'cdc_inserts'"),
        };
        foreach (var path in documents)
        {
            var released = await File.ReadAllTextAsync(path);
            var adapted = Regex.Replace(released, @"\b\d{5}\b", number => oids.GetValueOrDefault(number.Value, number.Value));
            await File.WriteAllTextAsync(path, adapted);
        }

        return database;
    }

    private static async Task LoadServersAsync(CdcProgram cdc, TestDatabase database, SearchServer search, KafkaCluster kafka)
    {
        await CreateOwnTableAsync(database, "audit", "seq bigint primary key, record json not null");
        var inserts = cdc.Lines("audit-table.jsonl")
            .Select((record, index) => $"insert into cdc.audit values ({index + 1}, $json${record}$json$)");
        await database.ExecuteAsync(inserts);
        await search.Client.SendAsync(HttpMethod.Put, search.Index, $"{{\"mappings\":{cdc.Lines("index-mappings.json")[0]}}}", default);
        foreach (var document in cdc.Lines("index-documents.txt").Select(line => line.Split(' ', 2)))
            await search.PutAsync(document[0], document[1]);
        using var producer = new ProducerBuilder<string, string>(new ProducerConfig { BootstrapServers = kafka.BootstrapServers }).Build();
        var position = cdc.Lines("kafka-position.json")[0];
        await producer.ProduceAsync($"{ReleasedFiles.Topic}.position", new() { Key = "position", Value = position });
    }

    private static Task CreateOwnTableAsync(TestDatabase database, string name, string columns) =>
        database.ExecuteAsync(
            $"create schema cdc; create table cdc.{name} ({columns}); "
            + $"comment on table cdc.{name} is 'Written by cdc, and never captured by it'");

    private static async Task<string> SucceedAsync(CdcProgram cdc, params string[] arguments)
    {
        using var command = cdc.Start(arguments);
        return await command.SucceedAsync();
    }
}
