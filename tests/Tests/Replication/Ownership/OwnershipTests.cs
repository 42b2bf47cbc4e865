using CdcService.Replication.Connections;
using CdcService.Replication.Operations;
using CdcService.Replication.Ownership;

namespace CdcService.Tests;

public sealed class OwnershipTests
{
    private const string Schema = "create table orders (id int primary key); create table products (id int primary key)";
    private const string Published = "select string_agg(pubname || ' ' || tablename, ', ' order by pubname) from pg_publication_tables";

    [Fact]
    [Trait("Suite", "Once")]
    public async Task A_second_init_picks_free_names_and_two_that_came_before_any_run_are_still_told_apart()
    {
        await using var rig = await Rig.OnOwnServerAsync(Schema);
        using HostedCdc first = new(), twin = new(), second = new();
        await first.RunAsync("init", rig.Db.Url, "--table", "orders");
        await twin.RunAsync("init", rig.Db.Url, "--table", "orders");
        await first.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into orders values (1); insert into products values (2)");

        Assert.Contains("are named \"cdc_2\"", (await second.RunAsync("init", rig.Db.Url, "--table", "products")).Output);
        await second.CatchUpAsync();
        Assert.Contains("belong to the pipeline", (await twin.RunAsync("doctor")).Output);
        foreach (var command in new[] { "run", "reset --yes", "resync --yes", "teardown --yes" })
            Assert.Equal(2, (await twin.RunAsync(command.Split(' '))).Code);
        await second.RunAsync("init", rig.Db.Url, "--table", "orders", "--config", "third.json");
        Assert.Equal(0, (await second.RunAsync("run", "--until-caught-up", "--config", "third.json")).Code);
        await first.RunAsync("init", rig.Db.Url, "--table", "orders", "--force");
        await first.CatchUpAsync();

        Assert.Equal("cdc orders, cdc_2 products, cdc_3 orders", await rig.Db.ScalarAsync<string>(Published));
        Assert.Contains("\"op\":\"insert\"", Assert.Single(first.Lines()));
        Assert.Equal((1, 1), (second.Lines().Count, second.Lines("changes_cdc_3.jsonl").Count));
    }

    [Theory]
    [InlineData("its own publication", "cdc")]
    [InlineData("its own publication", "another")]
    [InlineData("the owner's publication", "cdc")]
    [InlineData("the least rights", "cdc")]
    [InlineData("a state table", "cdc")]
    [InlineData("the first release", "cdc")]
    public async Task A_stopped_pipelines_slot_and_publication_are_never_touched_by_another(string setUp, string publication)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        rig.Options.Source.Tables = ["orders"];
        rig.Options.StateConnection = setUp == "a state table" ? rig.Db.Url : null;
        if (setUp is "the owner's publication" or "the least rights")
        {
            await rig.Db.ExecuteAsync(
                $"create publication cdc for table orders; create role {rig.Slot} login replication; "
                + $"grant select on orders to {rig.Slot}");
        }

        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, setUp == "the least rights" ? rig.Slot : "postgres");
        await rig.CatchUpAsync();
        if (setUp == "the first release")
            await rig.Db.ExecuteAsync($"comment on publication cdc is 'Managed by cdc for the slot {rig.Slot}'");
        await rig.Db.ExecuteAsync("insert into orders values (1)");
        var other = Other(rig, "products");
        other.Source.Publication = publication;
        other.StateConnection = rig.Options.StateConnection;

        foreach (var attempt in Attempts(other, rig.Log))
            Assert.Contains("--take-over", (await Assert.ThrowsAsync<CdcException>(attempt)).Message);

        Assert.Equal("cdc orders", await rig.Db.ScalarAsync<string>(Published));
        await rig.CatchUpAsync();
        Assert.Equal(["insert orders"], rig.Sink.Summary);

        await StartOver.TearDownAsync(rig.Options, rig.Log, default);
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);
        Assert.Empty(await new SourceMarks(database, rig.Options.Source).ReadAsync(default));
    }

    [Theory]
    [InlineData("in the snapshot")]
    [InlineData("in bulk")]
    [InlineData("streaming")]
    public async Task A_running_pipelines_slot_is_refused_even_to_the_same_configuration_with_another_state(string phase)
    {
        await using var rig = await Rig.CreateAsync(Schema);
        rig.Options.Source.BulkReadBytes = phase == "in bulk" ? 1 << 20 : 0;
        rig.Options.PrefersBulk = true;
        rig.Options.Sinks[0].BufferBytes = 1;
        if (phase != "in the snapshot")
            await rig.CatchUpAsync();
        var inserts = Enumerable.Range(0, 30).Select(part => $"insert into orders select generate_series({part}000, {part}999)");
        await rig.Db.ExecuteAsync(inserts);
        rig.Sink.Withhold();
        rig.Start();
        await rig.ReceivedAsync(1);
        var isActive = await rig.Db.ScalarAsync<bool>($"select active from pg_replication_slots where slot_name = '{rig.Slot}'");
        Assert.Equal(phase == "streaming", isActive);
        var twin = Other(rig, "public.*");
        twin.TakesOver = true;

        var refusal = await Assert.ThrowsAsync<CdcException>(() => StartOver.ResetAsync(twin, rig.Log, default));
        using var stop = new CancellationTokenSource();
        var waiting = new Pipeline(twin, rig.Log).RunAsync(stop.Token);
        await rig.LoggedAsync("is in use by the server process");
        await stop.CancelAsync();
        await waiting.InTime();
        rig.Sink.Release();

        Assert.Contains("is in use", refusal.Message);
        await rig.ConvergedAsync("orders");
        Assert.Equal(30_000, rig.Sink.Count);
    }

    [Fact]
    public async Task A_slot_of_Debeziums_is_taken_over_and_then_a_lost_state_does_not_lose_it_and_a_changed_configuration_must_ask()
    {
        await using var rig = await Rig.CreateAsync($"{Schema}; create publication dbz_publication for all tables");
        rig.Options.Source.Publication = "dbz_publication";
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        await rig.Db.ExecuteAsync($"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput')", "insert into orders values (1)");

        await rig.CatchUpAsync();
        rig.LoseState();
        await rig.CaptureAsync("insert into orders values (2)");
        rig.AddSink("added");
        await rig.CaptureAsync("insert into orders values (3)");
        rig.LoseState();
        rig.AddSink("another");
        await rig.FailsAsync(CdcErrorKind.Configuration, "--take-over");
        rig.Options.TakesOver = true;
        await rig.CaptureAsync("insert into orders values (4)");

        Assert.Equal([1, 2, 3, 4], rig.Sink.Ids);
        Assert.True(await rig.Db.ScalarAsync<bool>(
            "select obj_description(oid, 'pg_publication') is null from pg_publication where pubname = 'dbz_publication'"));
    }

    [Fact]
    public async Task A_state_directory_that_is_deleted_under_a_running_pipeline_is_noticed_and_made_anew()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        await rig.StartAsync();
        await rig.SettleAsync();

        Directory.Move(rig.Options.StateDirectory, rig.Cdc.Directory["gone"]);
        await rig.LoggedAsync("removed or replaced");
        await rig.Db.ExecuteAsync("insert into items values (2)");

        await rig.Until(() => rig.Log.Count("Copied") > 1);
        await rig.ConvergedAsync("items");
    }

    private static PipelineOptions Other(Rig rig, string tables) => new()
    {
        Source = new() { Connection = rig.Db.Url, Slot = rig.Slot, Tables = [tables] },
        StateDirectory = rig.Cdc.Directory["other"],
        Sinks = { new RecordingSink().Register("theirs") },
    };

    private static Func<Task>[] Attempts(PipelineOptions options, TestLog log) =>
    [
        () => new Pipeline(options, log).RunUntilCaughtUpAsync().InTime(),
        () => StartOver.ResetAsync(options, log, default),
        () => StartOver.ResyncAsync(options, log, default),
        () => StartOver.TearDownAsync(options, log, default),
    ];
}
