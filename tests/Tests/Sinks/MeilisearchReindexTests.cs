using CdcService.Sinks.Meilisearch;

namespace CdcService.Tests;

/// <summary>Reindexing on a real Meilisearch.</summary>
[Trait("Suite", "Once")]
public sealed class MeilisearchReindexTests
{
    [Fact]
    public async Task A_reindex_goes_on_after_a_crash_at_each_point_with_a_limited_key_and_a_search_always_finds_every_row()
    {
        await using var meili = await Meili.StartAsync("--master-key", MeilisearchServer.MasterKey);
        await using var rig = await Rig.CreateAsync(ReindexTrial.Schema);
        meili.Options.ApiKey = await meili.KeyAsync(
            "documents.add", "documents.get", "documents.delete", "indexes.create", "indexes.get", "indexes.swap", "indexes.delete",
            "settings.get", "settings.update", "tasks.get");
        var probe = await ProbeAsync(rig, meili);
        await meili.Server.RunAsync(HttpMethod.Post, $"indexes/{Meili.Items}/documents", """[{"_id":"0","id":0}]""");
        await meili.Server.RunAsync(HttpMethod.Patch, $"indexes/{Meili.Items}/settings", """{"synonyms":{"firm":["steady"]}}""");
        const string Search = "{'q':'firm','limit':200,'attributesToRetrieve':['_id']}";

        await ReindexTrial.RunAsync(rig, probe, async () => (await meili.SearchAsync(Search)).Count);

        Assert.Null(await meili.DifferenceAsync(rig));
        Assert.Equal(["cdc_bookmarks", Meili.Items], await meili.IndexesAsync());
    }

    [Fact]
    public async Task A_swap_that_a_killed_sink_had_queued_is_not_made_twice_and_is_no_loss()
    {
        await using var meili = await Meili.StartAsync();
        var table = Synthetic.Table();
        var isSwapSent = false;
        await meili.RelayAsync(request =>
        {
            if (isSwapSent)
                throw new IOException("The sink gets no further.");
            isSwapSent = request.Target == "/swap-indexes";
            return Task.CompletedTask;
        });
        var copy = Synthetic.Inserts(2, 1, "both");
        await using (var killed = await meili.OpenAsync(table))
        {
            await killed.DeliverAsync(Synthetic.Inserts(1, 1, "only in the old index"));
            Assert.True(await ((IReindexSink)killed).BeginReindexAsync(7, default));
            await killed.DeliverAsync(copy);
            await Assert.ThrowsAnyAsync<HttpRequestException>(async () => await ((IReindexSink)killed).SwapAsync([table], default));
        }

        meili.Options.Url = meili.Server.Url;
        await using var sink = new MeilisearchSink(meili.Options, "index", new TestLog());

        Assert.Equal(copy.Bookmark, await sink.ReadBookmarkAsync(Synthetic.History, [table], default));
        Assert.False(await sink.BeginReindexAsync(7, default));
        await sink.EndReindexAsync(default);
        Assert.Equal(["""{"id":2,"note":"both"}"""], await meili.Server.RowsAsync(Meili.Items));
        Assert.Equal(["cdc_bookmarks", Meili.Items], await meili.IndexesAsync());
    }

    [Fact]
    public async Task A_deleted_new_index_never_goes_live_and_a_cancelled_reindex_leaves_nothing()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items values (1, 'cup'); create table empty (id int primary key)");
        var probe = await ProbeAsync(rig, meili);
        probe.At("swapping", async _ => await meili.Server.RunAsync(HttpMethod.Delete, $"indexes/{(await meili.IndexesAsync())[^1]}"));
        await rig.StartAsync();

        var counts = await ReindexTrial.SearchDuringAsync(
            () => rig.Admin.ReindexAsync("index").InTime(), async () => (await meili.SearchAsync("{'q':'cup'}")).Count);

        Assert.Equal([1], counts);
        Assert.Equal((1, 1), (probe.Swaps, rig.Log.Count("is tried again")));
        string[] live = ["cdc_bookmarks", "public-empty", Meili.Items];
        Assert.Equal(live, await meili.IndexesAsync());

        var verifying = probe.FreezeAt("verifying");
        await rig.Admin.ReindexAsync("index", waits: false);
        await verifying.InTime();
        Assert.NotEqual(live, await meili.IndexesAsync());
        Assert.True(await rig.Admin.CancelReindexAsync("index"));
        await rig.Until(async () => (await meili.IndexesAsync()).SequenceEqual(live));
    }

    [Fact]
    public async Task An_index_that_two_pipelines_write_is_not_reindexed_and_loses_no_row_to_a_repair()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'cup')");
        await ProbeAsync(rig, meili);
        await using (var other = await meili.OpenAsync())
            await other.DeliverAsync(Synthetic.Inserts(2, 1));

        Assert.False((await rig.VerifyAsync("index", repairs: true)).IsOk);
        var error = await Assert.ThrowsAsync<CdcException>(() => rig.Admin.ReindexAsync("index").InTime());

        Assert.Contains("Another pipeline writes the index", error.Message);
        Assert.Equal(2, await meili.Server.CountAsync(Meili.Items));
    }

    private static async Task<ReindexProbe> ProbeAsync(Rig rig, Meili meili)
    {
        var probe = new ReindexProbe(meili.UseIn(rig));
        rig.Use(probe.Register());
        await rig.CatchUpAsync();
        return probe;
    }
}
