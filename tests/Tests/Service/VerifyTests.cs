using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Replication.ReadBack;
using CdcService.Replication.Transactions;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Sqlite;
using Confluent.Kafka;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class VerifyTests
{
    private const string Schema = """
        create table items (id int primary key, n int, body text); alter table items alter body set storage external;
        insert into items select g, 0, repeat(md5(g::text), 70) from generate_series(1, 200) g
        """;

    [Theory]
    [InlineData("file", true)]
    [InlineData("audit", false)]
    [InlineData("sqlite", true)]
    [InlineData("elasticsearch", false)]
    [InlineData("kafka", true)]
    public async Task Rows_changed_removed_and_added_behind_a_sinks_back_are_found_and_just_those_repaired(string type, bool serviceRuns)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await using var search = await SearchServer.StartAsync();
        using var kafka = KafkaCluster.RealOrStandIn();
        await kafka.CreateTopicAsync(search.Index, 1);
        rig.ConfigureProgram(
            type switch
            {
                "audit" => new { name = "s", type, directory = "audit" },
                "elasticsearch" => new { name = "s", type, url = search.Options.Url, index = search.Index },
                "kafka" => new { name = "s", type, bootstrapServers = kafka.BootstrapServers, topic = search.Index },
                _ => new { name = "s", type, path = "store" },
            },
            new { name = "witness", type = "file", path = "witness" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            "update items set id = -id where id > 190",
            "update items set n = 1 where id < 0",
            "delete from items where id = 100");
        await rig.Cdc.CatchUpAsync();
        Assert.Equal((0, ""), await DifferencesAsync(rig));

        await TamperAsync(type, rig, search, kafka);
        using var service = serviceRuns ? rig.Cdc.Start("run") : null;
        await (service?.LoggedAsync("Streaming") ?? Task.CompletedTask);
        var witnessed = rig.Cdc.Lines("witness").Count;

        Assert.Equal((1, "extra 999, missing 2, stale 1"), await DifferencesAsync(rig));
        Assert.Equal(0, (await rig.Cdc.RunAsync("verify", "--sink", "s", "--repair")).Code);
        Assert.Equal((0, ""), await DifferencesAsync(rig));
        Assert.Equal(witnessed, rig.Cdc.Lines("witness").Count);
        if (type == "file")
            Assert.Equal(witnessed + 3 + 3, rig.Cdc.Lines("store").Count);
    }

    [Fact]
    public async Task Changes_in_flight_are_no_differences_and_pass_only_while_the_service_keeps_up()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Schema}; create table bag (n int); alter table bag replica identity full; create table queue (id serial primary key)");
        rig.ConfigureProgram(
            new { name = "s", type = "file", path = "store" },
            new { name = "index", type = "sqlite", path = "index", tables = new[] { "items", "queue" } });
        await rig.Cdc.CatchUpAsync();
        await File.WriteAllTextAsync(rig.Cdc.Directory["load.sql"], """
            \set id random(1, 100)
            update items set n = n + 1, id = -id where abs(id) = :id;
            insert into bag values (:id % 5); delete from bag where ctid = (select ctid from bag where n = :id % 3 limit 1);
            insert into queue default values; delete from queue where id < currval('queue_id_seq') - 3;
            """.Replace("; ", ";\n"));
        using var load = rig.Db.StartPgbench("-n", "-T", "300", "-R", "100", "-f", rig.Cdc.Directory["load.sql"]);
        await rig.Db.Until("select count(*) > 0 from queue");

        var stopped = await rig.Cdc.RunAsync("verify", "--sink", "s");
        Assert.Equal(1, stopped.Code);
        Assert.Matches("^(.* 0 missing, 0 stale, 0 extra.*\n){3}The sink s is behind", stopped.Output);
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("Streaming");
        foreach (var sink in new[] { "s", "index", "s" })
            await AssertQuietAsync(sink);

        async Task AssertQuietAsync(string sink)
        {
            var (code, output, errors) = await rig.Cdc.RunAsync("verify", "--sink", sink, "--json");
            Assert.True(code == 0, output + errors);
            var tables = output.Split('\n', StringSplitOptions.RemoveEmptyEntries).Select(line => JsonNode.Parse(line)!).ToList();
            Assert.True(tables.Sum(table => (int)table["matching"]!) >= 100 && tables.Sum(table => (int)table["inFlight"]!) > 0, output);
        }
    }

    [Fact]
    public async Task A_table_that_cannot_be_compared_is_said_to_be_so_and_what_no_key_can_reach_is_repaired_whole()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await using var search = await SearchServer.StartAsync();
        rig.ConfigureProgram(new { name = "s", type = "opensearch", url = search.Options.Url, index = search.Index });
        Assert.Contains("has never run", (await rig.Cdc.RunAsync("verify")).Errors);
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("alter table items add flag bool default true");

        var (code, output, _) = await rig.Cdc.RunAsync("verify");
        Assert.Equal(1, code);
        Assert.Contains("public.items: not compared", output);

        await rig.Cdc.CatchUpAsync();
        await search.PutAsync("no number", "{}");
        Assert.Contains("extra   public.items id=no number", (await rig.Cdc.RunAsync("verify", "--repair")).Output);
        Assert.Equal((0, ""), await DifferencesAsync(rig));
    }

    [Fact]
    public void Facts_that_fill_many_groups_give_the_same_verdict()
    {
        using var directory = new TempDirectory();
        using var observations = new ObservationLog(new SpoolSpace(directory.Root, 0), groupBytes: 20_000);
        ComparedTable[] tables = [new(0, null!, Synthetic.Table())];
        for (var id = 0; id < 20_000; id++)
        {
            observations.Add(new Observation(ObservationKind.Stored, 0, $"old {id}") { Columns = [new(1, id % 1000 == 0 ? 7 : 5)] });
            var movesKey = id % 10 == 0;
            var oldKey = $"old {id}";
            var key = movesKey ? $"new {id}" : oldKey;
            observations.Add(new Observation(ObservationKind.Stored, 0, key) { Columns = [new(1, 0)], Text = movesKey ? oldKey : null });
            observations.Add(new Observation(ObservationKind.Deleted, 0, movesKey ? oldKey : "none"));
            observations.Add(new Observation(ObservationKind.InSource, 0, key) { Columns = [new(1, 5)] });
        }

        var groups = observations.Groups().Select(group => group.ToList()).ToList();
        groups.ForEach(group => RowComparer.Compare(group, tables, (_, _, _) => { }));

        Assert.True(groups.Count > 50);
        Assert.Equal(19_980, tables[0].Matching);
        Assert.Equal([0, 20, 0], tables[0].Differences);
    }

    private static async Task<(int Code, string Differences)> DifferencesAsync(Rig rig)
    {
        var (code, output, errors) = await rig.Cdc.RunAsync("verify", "--sink", "s", "--json");
        Assert.Equal("", errors);
        var lines = output.Split('\n', StringSplitOptions.RemoveEmptyEntries).Select(line => JsonNode.Parse(line)!);
        var differences = lines
            .Where(line => line["difference"] is not null)
            .Select(line => $"{line["difference"]} {line["key"]!["id"]}")
            .Order();
        return (code, string.Join(", ", differences));
    }

    /// <summary>Changes row 1, removes row 2, and adds row 999.</summary>
    private static async Task TamperAsync(string type, Rig rig, SearchServer search, KafkaCluster kafka)
    {
        (int Id, string? Row)[] rows = [(1, """{"id":1,"n":5}"""), (2, null), (999, """{"id":999}""")];
        var events = rows
            .Select(row => """{"id":"7000000000000000-0000000001","op":"x","schema":"public","table":"items","before":"""
                + $$"""{"id":{{row.Id}}},"after":{{row.Row ?? "null"}}}""")
            .ToList();
        switch (type)
        {
            case "file":
                await File.AppendAllLinesAsync(rig.Cdc.Directory["store"], events);
                break;
            case "audit":
                // An edited log is not written to again. Changes that the source never had, in a sound chain, can be repaired.
                await using (var sink = await AuditSink.OpenAsync(new AuditSinkOptions { Directory = rig.Cdc.Directory["audit"] }))
                {
                    var buffer = new ChangeBuffer();
                    var at = Position.Parse(rig.Cdc.Lines("witness")[^1].Split('"')[3]);
                    foreach (var (id, row) in rows)
                    {
                        var operation = row is null ? Operation.Delete : Operation.Insert;
                        buffer.Add(Synthetic.Table(), at with { Sequence = id }, id, operation: operation);
                    }

                    var history = (await ((IBookmarkSink)sink).ReadBookmarkAsync(default, [], default))!.History;
                    await sink.DeliverAsync(buffer.Batch(history));
                }

                break;
            case "sqlite":
                using (var connection = SearchDatabase.OpenToWrite(rig.Cdc.Directory["store"]))
                {
                    connection.Scalar<object>("""
                        update documents set row = '{"id":1}' where key = '{"id":1}'; delete from documents where key = '{"id":2}';
                        insert into documents values (null, 'public', 'items', '{"id":999}', '{"id":999}')
                        """);
                }

                break;
            case "elasticsearch":
                foreach (var (id, row) in rows)
                    await search.PutAsync($"{id}", row);
                break;
            default:
                var config = new ProducerConfig { BootstrapServers = kafka.BootstrapServers };
                using (var producer = new ProducerBuilder<string, string?>(config).Build())
                {
                    foreach (var ((id, row), json) in rows.Zip(events))
                        await producer.ProduceAsync(search.Index, new() { Key = $"{{\"id\":{id}}}", Value = row is null ? null : json });
                }

                break;
        }
    }
}
