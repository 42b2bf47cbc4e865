using CdcService.Sinks.Elasticsearch;
using CdcService.Sinks.Sqlite;

namespace CdcService.Tests;

/// <summary><c>cdc verify</c> claims only what it has compared, and a repair only what it has checked.</summary>
[Trait("Suite", "Once")]
public sealed class VerifyVerdictTests
{
    private const string Schema = $"{Rig.Items}; insert into items select generate_series(1, 20), 'note'";

    [Fact]
    public async Task A_sink_whose_rows_are_all_in_flight_is_not_OK_until_it_has_them()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Use(rig.Sqlite());
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 1000)");

        Assert.Equal(
            (false, "The sink index is behind, so 1,000 row(s) were not compared. Start the service, or see cdc status, and verify again."),
            await rig.VerifyAsync("index"));
        Assert.Equal((true, "OK: the sink index matches the source."), await rig.VerifyAsync("index", repairs: true));
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Theory]
    [InlineData("sqlite")]
    [InlineData("file")]
    [InlineData("opensearch")]
    [InlineData("kafka")]
    public async Task Rows_under_a_name_that_is_gone_are_found_and_removed(string type)
    {
        await using var rig = await Rig.CreateAsync($"{Schema}; create table emptied (id int primary key); insert into emptied values (1)");
        await using var search = await SearchServer.StartAsync();
        using var kafka = KafkaCluster.RealOrStandIn(brokers: 1);
        rig.Options.Source.AutoBackfill = false;
        rig.ConfigureProgram(type switch
        {
            "opensearch" => new { type, url = search.Options.Url, index = search.Index + "-{table}" },
            "kafka" => new { type, bootstrapServers = kafka.BootstrapServers, topic = search.Index + "-{table}" },
            _ => new { type, path = "store" },
        });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("delete from emptied", "drop table emptied", "alter table items rename to products");
        await rig.Cdc.CatchUpAsync();

        var (code, output, _) = await rig.Cdc.RunAsync("verify", "--repair");

        Assert.Contains("public.items: 20 extra. The sink has rows of this table, and takes none of that name.", output);
        Assert.DoesNotContain("emptied", output);
        Assert.True(code == 0 && output.EndsWith($"Repaired the sink {type}.\n", StringComparison.Ordinal), output);
    }

    [Theory]
    [InlineData("delete from documents where id > 15")]
    [InlineData("update documents set row = 'not JSON' where id = 1; update words set body = 'other' where rowid = 2; "
        + "delete from words where rowid = 3")]
    [InlineData("update documents set key = 'no key' where id = 1; update documents set key = '{\"id\":\"2\"}' where key = '{\"id\":2}'")]
    [InlineData("insert into documents values (null, 'other', 'table', '{}', '{}')")]
    [InlineData("delete from documents where id = 1; update position set last = 'FFFFFFFFFFFFFFFF-0000000001', bookmark = 'x'")]
    [InlineData("drop table documents; drop table position")]
    public async Task Whatever_was_done_to_an_index_by_hand_is_repaired(string edit)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        rig.Use(rig.Sqlite());
        await rig.CatchUpAsync();
        SqliteIndex.Run(rig.Cdc.Directory["search.db"], edit);

        Assert.Equal((true, "Repaired the sink index."), await rig.VerifyAsync("index", repairs: true));

        await rig.CaptureAsync("update items set note = 'word'");
        Assert.Null(await rig.IndexDifferenceAsync());
        var hits = new SearchIndex(rig.Cdc.Directory["search.db"]).Search("word", 99);
        var documentCount = SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select count(*) || '' from documents")[0];
        Assert.Equal((20, "20"), (hits.Count, documentCount));
    }

    [Theory]
    [InlineData("select raise(fail, 'frozen')", false, "makes no progress")]
    [InlineData("select raise(fail, 'frozen')", true, "makes no progress")]
    [InlineData("update documents set row = '{}' where id = new.id", false, "still differs from the source after the repair")]
    public async Task A_repair_that_cannot_work_ends_and_says_so(string trigger, bool serviceRuns, string message)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        rig.Use(rig.Sqlite());
        await rig.CatchUpAsync();
        SqliteIndex.Run(
            rig.Cdc.Directory["search.db"],
            $"delete from documents where id = 1; create trigger spoil after insert on documents begin {trigger}; end");
        await (serviceRuns ? rig.StartAsync() : Task.CompletedTask);
        rig.Options.DrainTimeout = TimeSpan.Zero;

        var verifying = rig.VerifyAsync("index", repairs: true);

        var error = await Record.ExceptionAsync(() => verifying);
        var (isOk, verdict) = error is CdcException refusal ? (false, refusal.Message) : await verifying;
        Assert.False(isOk);
        Assert.Contains(message, verdict);
        SqliteIndex.Run(rig.Cdc.Directory["search.db"], "drop trigger spoil");
    }

    [Fact]
    public async Task A_shard_that_does_not_answer_is_an_error_that_names_it_and_not_missing_rows()
    {
        var real = await SharedServer.OpenSearchAsync();
        Assert.SkipWhen(real is null, "Shards need OpenSearch.");
        await using var rig = await Rig.CreateAsync();
        await using var search = await SearchServer.StartAsync();
        await real.SendAsync(
            HttpMethod.Put,
            $"{search.Index}?wait_for_active_shards=0",
            """{"settings":{"number_of_shards":2,"number_of_replicas":0,"routing.allocation.total_shards_per_node":1}}""");
        await Wait.Until(async () => (int)(await real.SendAsync(HttpMethod.Get, $"_cluster/health/{search.Index}"))["active_shards"]! == 1);
        rig.Use(new SinkRegistration("search", _ => new(rig.Sink)) { Reader = new ElasticsearchReader(search.Options) });
        await rig.CatchUpAsync();

        var error = await Assert.ThrowsAsync<CdcException>(() => rig.VerifyAsync("search"));

        Assert.Matches($"only 1 of the 2 shards of {search.Index} answered; the shard\\(s\\) [01] have no active copy", error.Message);
    }

    [Theory]
    [InlineData("{}")]
    [InlineData("{ 'schemas': false, 'decimals': 'string', 'keyColumns': { 'items': ['day'] } }")]
    [InlineData("{ 'flatten': { 'fields': ['op'] } }")]
    [InlineData("{ 'schemas': false, 'flatten': { 'deletes': 'rewrite' } }")]
    [InlineData(null)]
    public async Task Topics_in_Debeziums_format_and_of_CloudEvents_are_compared_and_repaired(string? debezium)
    {
        await using var rig = await Rig.CreateAsync("""
            create table items (
                id int primary key, price numeric(9, 2), day date, at timestamptz, tags text[], body text, size int default 5);
            alter table items alter body set storage external;
            insert into items select g, g / 3.0, date '2026-01-01' + g, now(), '{a,b}', repeat('x', 3000), null
            from generate_series(1, 20) g
            """);
        using var kafka = KafkaCluster.RealOrStandIn(brokers: 1);
        var topic = $"cdc-test-{Guid.NewGuid():N}";
        var format = debezium is null ? "'format': 'cloudevents'" : $"'format': 'debezium', 'debezium': {debezium}";
        var json = $"{{ 'type': 'kafka', 'bootstrapServers': '{kafka.BootstrapServers}', 'topic': '{topic}', {format} }}";
        var sink = System.Text.Json.Nodes.JsonNode.Parse(json.Replace('\'', '"'))!;
        await kafka.CreateTopicAsync(topic, 1);
        rig.ConfigureProgram(sink);
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("update items set price = 1 where id < 5", "delete from items where id = 6");
        await rig.Cdc.CatchUpAsync();
        Assert.Contains("19 matching, 0 missing, 0 stale, 0 extra, 0 in flight\nOK", (await rig.Cdc.RunAsync("verify")).Output);

        // These changes are not published.
        await rig.Db.ExecuteAsync("""
            update pg_publication set pubinsert = false, pubupdate = false, pubdelete = false where pubname = 'cdc';
            update items set price = 2 where id = 1; delete from items where id = 2; insert into items (id) values (21);
            update pg_publication set pubinsert = true, pubupdate = true, pubdelete = true where pubname = 'cdc'
            """);
        var (code, output, _) = await rig.Cdc.RunAsync("verify", "--repair");

        Assert.Contains("17 matching, 1 missing, 1 stale, 1 extra", output);
        Assert.True(code == 0, output);
    }
}
