using CdcService.Sinks.Sqlite;

namespace CdcService.Tests;

/// <summary>The reindex job and its command, on the SQLite sink.</summary>
[Trait("Suite", "Once")]
public sealed class ReindexTests
{
    private const string ThreeItems = $"{Rig.Items}; insert into items values (1, 'cup'), (2, 'mug'), (3, 'jug')";

    [Fact]
    public async Task A_reindex_goes_on_after_a_crash_at_each_point_and_a_search_always_finds_every_row()
    {
        await using var rig = await Rig.CreateAsync(ReindexTrial.Schema);
        var probe = await ProbeAsync(rig);
        Sql(rig, "insert into documents (schema_name, table_name, key, row) values ('public', 'items', '{\"id\":0}', '{\"id\":0}')");
        const string Search = "select key from words join documents on id = words.rowid where words match 'steady'";

        await ReindexTrial.RunAsync(rig, probe, () => Task.FromResult(Sql(rig, Search).Count));

        Assert.Null(await rig.IndexDifferenceAsync());
        Assert.Empty(LeftOfReindex(rig));
    }

    [Fact]
    public async Task A_new_index_that_is_emptied_after_its_comparison_is_repaired_before_the_swap()
    {
        await using var rig = await Rig.CreateAsync(ThreeItems);
        var probe = await ProbeAsync(rig);
        probe.At("swapping", _ => Task.FromResult(Sql(rig, "delete from new_documents")));
        await rig.StartAsync();

        await rig.Admin.ReindexAsync("index").InTime();

        Assert.Equal(1, rig.Log.Count("3 row(s) are to be repaired"));
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Fact]
    public async Task A_new_index_that_cannot_be_put_right_is_never_swapped_and_can_be_given_up()
    {
        await using var rig = await Rig.CreateAsync(ThreeItems);
        var probe = await ProbeAsync(rig);
        const string Spoiler = "create trigger spoil after insert on new_documents begin delete from new_documents where id = new.id; end";
        probe.At("begun", _ => Task.FromResult(Sql(rig, Spoiler)));
        await rig.StartAsync();

        var error = await Assert.ThrowsAsync<CdcException>(() => rig.Admin.ReindexAsync("index").InTime());

        Assert.Contains("differs from the source in 3 row(s)", error.Message);
        Assert.Contains("is stuck", (await rig.StatusAsync()).Sinks[0].Reindex);
        Assert.True(await rig.Admin.CancelReindexAsync("index"));
        await rig.Until(() => LeftOfReindex(rig).Count == 0);
        Assert.False(await rig.Admin.CancelReindexAsync("index"));
        Assert.Equal(0, probe.Swaps);
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Fact]
    public async Task A_swap_keeps_a_table_that_the_sink_no_longer_takes_and_a_users_own_view_and_index()
    {
        await using var rig = await Rig.CreateAsync(
            $"{ThreeItems}; create table others (like items including all); insert into others values (1, 'kept cup')");
        await ProbeAsync(rig);
        Sql(rig, "create view mine as select row from documents; create index by_key on documents (key)");
        rig.Options.Sinks[0].Tables = ["items"];

        await rig.Admin.ReindexAsync("index").InTime();

        var hits = new SearchIndex(rig.Cdc.Directory["search.db"]).Search("cup", 10);
        Assert.Equal(["items", "others"], hits.Select(hit => hit.Table).Order());
        Assert.Equal(4, Sql(rig, "select row from mine").Count);
        Assert.Equal(["documents"], Sql(rig, "select tbl_name from sqlite_schema where name = 'by_key'"));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public async Task A_sink_that_asks_for_a_reindex_gets_one_unless_backfills_are_left_to_the_operator(bool isAutomatic)
    {
        await using var rig = await Rig.CreateAsync(ThreeItems);
        rig.Options.Source.AutoBackfill = isAutomatic;
        var probe = await ProbeAsync(rig);
        probe.WhyReindex = _ => probe.Swaps == 0 && LeftOfReindex(rig).Count == 0 ? "The mapping has changed." : null;

        await rig.CatchUpAsync();

        Assert.Equal(isAutomatic ? 1 : 0, probe.Swaps);
        Assert.Equal(isAutomatic ? 0 : 1, rig.Log.Count("The mapping has changed. Run: cdc reindex --sink index"));
    }

    [Fact]
    public async Task A_sink_that_cannot_be_rebuilt_is_refused_with_the_reason()
    {
        await using var rig = await Rig.CreateAsync(ThreeItems);
        rig.Options.Sinks.Add(rig.Sqlite());
        await AssertRefusedAsync("index", "has never run");
        await rig.CatchUpAsync();

        rig.Options.Sinks[1].Rules.SkippedOperations.Add(Operation.Delete);

        await AssertRefusedAsync("index", "rules skip some of its changes");
        await AssertRefusedAsync("main", "Only a search sink");

        async Task AssertRefusedAsync(string sink, string text) =>
            Assert.Contains(text, (await Assert.ThrowsAsync<CdcException>(() => rig.Admin.ReindexAsync(sink))).Message);
    }

    [Fact]
    public async Task The_command_shows_in_the_status_and_goes_on_after_it_is_killed()
    {
        await using var rig = await Rig.CreateAsync(ReindexTrial.Schema);
        var sink = new { name = "index", type = "sqlite", path = "search.db" };
        rig.ConfigureProgram(sink);
        await rig.Cdc.CatchUpAsync();
        rig.Options.Source.SnapshotRowsPerSecond = 10;
        rig.ConfigureProgram(sink);
        using (var command = rig.Cdc.Start("reindex", "--sink", "index"))
        {
            await Wait.Until(() => LeftOfReindex(rig).Contains("new_documents") && Sql(rig, "select key from new_documents").Count > 0);
            command.Send(PosixSignalNumber.Kill);
            await command.ExitAsync();
        }

        var begun = Sql(rig, "select cast(id as text) from reindex");
        rig.Options.Source.SnapshotRowsPerSecond = 0;
        rig.ConfigureProgram(sink);
        Assert.Contains("A new index is being filled. It was asked for.", (await rig.Cdc.RunAsync("status")).Output);
        var (code, output, _) = await rig.Cdc.RunAsync("reindex", "--sink", "index");

        Assert.Equal((0, "Reindexed the sink index: the new index is verified and live."), (code, output.Trim()));
        Assert.Contains($"\"id\":{begun[0]},", File.ReadAllText(rig.Cdc.Directory[".cdc/tables.json"]));
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    private static async Task<ReindexProbe> ProbeAsync(Rig rig)
    {
        var probe = new ReindexProbe(rig.Sqlite());
        rig.Use(probe.Register());
        await rig.CatchUpAsync();
        return probe;
    }

    private static List<string> Sql(Rig rig, string sql) => SqliteIndex.Run(rig.Cdc.Directory["search.db"], sql);

    private static List<string> LeftOfReindex(Rig rig) =>
        Sql(rig, "select name from sqlite_schema where name like '%new%' or name = 'reindex'");
}
