using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Elasticsearch;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>A destination that is deleted, restored or replaced behind the pipeline's back.</summary>
[Trait("Suite", "Once")]
public sealed class DestinationTests
{
    private const string Schema = $"{Rig.Items}; insert into items select generate_series(1, 100), 'first'";
    private const string Changes =
        "insert into items select generate_series(101, 200); update items set note = 'later' where id % 3 = 0; "
        + "delete from items where id % 10 = 0";

    [Theory]
    [InlineData("deleted", false)]
    [InlineData("restored", false)]
    [InlineData("update position set last = 'FFFFFFFFFFFFFFFF-0000000001'", false)]
    [InlineData("drop table words", false)]
    [InlineData("deleted", true)]
    [InlineData("restored", true)]
    [InlineData("overwritten", true)]
    public async Task An_index_that_lost_changes_is_refilled_and_no_other_sink_is_sent_anything_again(string fault, bool isRunning)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        var path = rig.Cdc.Directory["search.db"];
        rig.Options.Sinks.Add(rig.Sqlite());
        await rig.CatchUpAsync();
        var restore = await FileBackup.TakeAsync(path);
        await rig.StartAsync();
        await rig.Db.ExecuteAsync(Changes);
        await rig.SettleAsync();
        if (!isRunning)
            await rig.StopAsync();
        var witnessed = rig.Sink.Count;

        await (fault switch
        {
            "deleted" => Task.Run(() => File.Delete(path)),
            "restored" => restore(),
            "overwritten" => ChildProcess.RunAsync("cp", [Directory.GetFiles(rig.Cdc.Directory.Root, "*.backup").Single(), path]),
            _ => Task.Run(() => SqliteIndex.Run(path, fault)),
        });
        await rig.Db.ExecuteAsync("insert into items values (201)");
        await (isRunning ? rig.LoggedAsync("is level with the source") : rig.CatchUpAsync());

        Assert.Null(await rig.IndexDifferenceAsync());
        Assert.Equal((1, witnessed + 1), (rig.Log.Count("It is refilled"), rig.Sink.Count));
        Assert.Equal(["ok"], SqliteIndex.Run(path, "pragma integrity_check"));
    }

    [Theory]
    [InlineData("deleted", "is empty, and had acknowledged changes up to")]
    [InlineData("restored", "lacks the changes from there up to")]
    [InlineData("without its last segment", "lacks the changes from there up to")]
    public async Task An_audit_log_that_lost_records_stops_and_fails_its_check_until_the_gap_is_accepted(string fault, string message)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        var directory = rig.Cdc.Directory["audit"];
        rig.ConfigureProgram(
            new { type = "audit", directory, segmentSize = "20KB", key = "a secret" },
            new { type = "file", path = "changes.jsonl" });
        await rig.Cdc.CatchUpAsync();
        var restore = await FileBackup.TakeAsync(directory);
        await rig.Db.ExecuteAsync(Changes);
        await rig.Cdc.CatchUpAsync();

        if (fault == "restored")
            await restore();
        else
            FileBackup.Delete(fault == "deleted" ? directory : Directory.GetFiles(directory, "*.jsonl").Max()!);
        await rig.Db.ExecuteAsync("insert into items values (201)");
        var run = await rig.Cdc.RunAsync("run", "--until-caught-up");
        var check = await rig.Cdc.RunAsync("audit", "verify");

        Assert.Equal((3, 1), (run.Code, check.Code));
        Assert.All([run.Errors, check.Output], text => Assert.Contains(message, text));
        Assert.DoesNotContain(rig.AuditRecords(), record => record.Contains("\"id\":201"));
        Assert.Contains("\"id\":201", rig.Cdc.Lines()[^1]);

        await rig.Cdc.RunAsync("resync", "--yes");
        await rig.Cdc.CatchUpAsync();
        check = await rig.Cdc.RunAsync("audit", "verify");
        Assert.Matches("^OK: .*\nRecord \\d+ says that changes before .* may be missing. An operator ran cdc resync", check.Output);
        Assert.Null(await Fold.Of(rig.AuditRecords()).DifferenceAsync(rig.Db, "items"));
    }

    [Fact]
    public async Task An_audit_table_that_is_cut_while_it_is_written_stops_and_goes_on_once_it_is_restored()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        rig.Use(BuiltInSinks.Audit("audit", new() { Connection = rig.Db.Url }));
        await rig.StartAsync();
        await rig.SettleAsync();

        await rig.Db.ExecuteAsync(
            "create table cdc.backup as table cdc.audit; delete from cdc.audit where seq > 90",
            "insert into items values (101)");
        await rig.FailsAsync(CdcErrorKind.Gap, "lacks the changes");
        await rig.Db.ExecuteAsync("insert into cdc.audit table cdc.backup on conflict do nothing");
        await rig.CatchUpAsync();

        Assert.Equal(101, await rig.Db.ScalarAsync<long>("select count(*) from cdc.audit"));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task With_the_state_and_the_slot_lost_the_sinks_show_that_it_is_not_a_first_run(bool losesPublication)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await using var search = await SearchServer.StartAsync();
        rig.Use(
            rig.Sqlite(),
            rig.Audit(),
            BuiltInSinks.File("file", rig.Cdc.Directory["changes.jsonl"]),
            BuiltInSinks.Elasticsearch("search", search.Options));
        await rig.CatchUpAsync();

        rig.LoseState();
        await rig.DropSlotAsync();
        await rig.Db.ExecuteAsync(losesPublication ? "drop publication cdc, cdc_inserts" : "", Changes);

        await rig.FailsAsync(CdcErrorKind.Gap, "from an earlier slot");
        Assert.Null(await rig.IndexDifferenceAsync());
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "items"));
        Assert.Null(await search.DifferenceAsync(rig.Db));
        Assert.Equal(100, rig.AuditRecords().Count);
    }

    [Fact]
    public async Task With_only_the_state_lost_an_audit_log_goes_on_and_an_index_that_was_restored_too_is_put_right()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        rig.Use(rig.Sqlite(), rig.Audit());
        await rig.CatchUpAsync();
        var restore = await FileBackup.TakeAsync(rig.Cdc.Directory["search.db"]);
        await rig.CaptureAsync(Changes);

        await restore();
        rig.LoseState();
        await rig.CaptureAsync("insert into items values (201)");

        Assert.Null(await rig.IndexDifferenceAsync());
        Assert.Null(await Fold.Of(rig.AuditRecords()).DifferenceAsync(rig.Db, "items"));
        Assert.DoesNotContain(rig.AuditRecords(), record => record.Contains("cdc.gap"));
    }

    [Fact]
    public async Task A_sink_that_returns_to_the_configuration_has_missed_what_came_meanwhile()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        var main = rig.Options.Sinks[0];
        rig.Use(main, rig.Sqlite(), rig.Audit());
        await rig.CatchUpAsync();
        rig.Use(main);
        await rig.CaptureAsync(Changes);

        rig.Use(main, rig.Sqlite(), rig.Audit());

        await rig.FailsAsync(CdcErrorKind.Gap, "The destination of the sink \"audit\" ends at");
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Theory]
    [InlineData("deleted", false)]
    [InlineData("deleted", true)]
    [InlineData("restored", false)]
    public async Task A_search_servers_index_that_is_deleted_or_restored_is_refilled_with_its_mappings(string fault, bool isRunning)
    {
        var real = await SharedServer.OpenSearchAsync();
        Assert.SkipWhen(fault == "restored" && real is null, "Snapshots need OpenSearch.");
        await using var rig = await Rig.CreateAsync(Schema);
        await using var search = await SearchServer.StartAsync();
        rig.Use(BuiltInSinks.Elasticsearch("search", search.Options));
        await rig.CatchUpAsync();
        var damage = fault == "restored"
            ? await real!.BackUpAsync(search.Index)
            : () => search.Client.SendAsync(HttpMethod.Delete, search.Index, null, default);
        await rig.StartAsync();
        await rig.Db.ExecuteAsync(Changes);
        await rig.SettleAsync();
        if (!isRunning)
            await rig.StopAsync();

        await damage();
        await rig.Db.ExecuteAsync("insert into items values (201)");
        await (isRunning ? rig.LoggedAsync("is level with the source") : rig.CatchUpAsync());

        Assert.Null(await search.DifferenceAsync(rig.Db));
        Assert.Equal("items", (string?)(await search.MappingsAsync())["_meta"]!["cdc"]!["table"]);
    }

    [Fact]
    public async Task Two_pipelines_that_share_an_index_never_remove_each_others_rows()
    {
        await using var first = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        await using var second = await Rig.CreateAsync($"{Rig.Items}; insert into items values (2)");
        await using var search = await SearchServer.StartAsync();
        foreach (var rig in new[] { first, second })
        {
            rig.Use(BuiltInSinks.Elasticsearch("search", search.Options));
            await rig.CatchUpAsync();
        }

        await first.ResyncAsync();
        await first.CatchUpAsync();

        Assert.Equal(2, (await search.DocumentsAsync()).Count);
        Assert.Contains("may be another pipeline's", (await second.VerifyAsync("search", repairs: true)).Verdict);
        Assert.Equal(2, (await search.DocumentsAsync()).Count);
    }

    [Fact]
    public async Task A_search_user_without_rights_on_the_bookmarks_is_warned_and_served_as_before()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await using var search = await SearchServer.StartAsync(needsFaults: true);
        search.StandIn!.Forbidden = BookmarkIndex.Name;
        rig.Use(ElasticsearchSink.Register("search", () => search.Options, rig.Log));

        await rig.CaptureAsync(Changes);

        Assert.Null(await search.DifferenceAsync(rig.Db));
        Assert.True((await rig.VerifyAsync("search")).IsOk);
        Assert.Equal((2, 0), (rig.Log.Count("is not noticed"), rig.Log.Count("refilled")));
    }

    [Fact]
    public async Task A_file_that_is_rotated_while_empty_gets_the_later_events_and_one_that_is_restored_is_mended()
    {
        await using var rig = await Rig.CreateAsync();
        var path = rig.Cdc.Directory["changes.jsonl"];
        rig.Use(BuiltInSinks.File("file", path));
        await rig.StartAsync();
        await rig.SettleAsync();

        File.Move(path, path + ".1");
        await File.WriteAllTextAsync(path, "");
        await rig.Db.ExecuteAsync("insert into items values (1), (2)");
        await rig.SettleAsync();
        await rig.StopAsync();
        Assert.Equal((2, 0), (rig.Cdc.Lines().Count, rig.Cdc.Lines("changes.jsonl.1").Count));

        // A rotation while it is stopped is no fault either.
        File.Move(path, path + ".2");
        await rig.CaptureAsync("update items set note = 'a'");
        Assert.Equal((2, 0), (rig.Cdc.Lines().Count, rig.Log.Count("refilled")));

        var restore = await FileBackup.TakeAsync(path);
        await rig.CaptureAsync("delete from items where id = 1; insert into items values (3)");
        await restore();
        await rig.CatchUpAsync();
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "items"));
    }

    [Fact]
    public async Task A_position_in_Kafka_that_went_back_stops_the_sink_until_a_resync()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        using var kafka = KafkaCluster.RealOrStandIn(brokers: 1);
        var topic = $"cdc-test-{Guid.NewGuid():N}";
        using var positions = await TopicReader.CreateAsync(kafka, 1, $"{topic}.position");
        rig.Use(BuiltInSinks.Kafka("events", new() { BootstrapServers = kafka.BootstrapServers, Topic = topic, TransactionalId = topic }));
        await rig.CaptureAsync(Changes);
        var older = (await positions.ReadToEndAsync())[0].Value!;
        using (var producer = new ProducerBuilder<string, string>(new ProducerConfig { BootstrapServers = kafka.BootstrapServers }).Build())
            await producer.ProduceAsync($"{topic}.position", new() { Key = "position", Value = older });

        await rig.FailsAsync(CdcErrorKind.Gap, $"ends at {JsonNode.Parse(older)!["id"]}");
        await rig.ResyncAsync();
        await rig.CaptureAsync("insert into items values (201)");

        Assert.True((await rig.VerifyAsync("events")).IsOk);
    }

    [Fact]
    public async Task A_plugin_that_keeps_a_bookmark_is_refilled_like_a_built_in_sink()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'a'), (2, 'b')");
        var plugin = new KeepingSink();
        rig.Use(new SinkRegistration("plugin", _ => new(plugin)) { Reader = plugin });
        await rig.CatchUpAsync();
        var restore = plugin.BackUp();
        await rig.CaptureAsync("delete from items where id = 1; insert into items values (3, 'c')");

        restore();
        await rig.CatchUpAsync();

        Assert.Equal([2, 3], plugin.Ids);
    }
}
