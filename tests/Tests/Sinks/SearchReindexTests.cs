using CdcService.Sinks.Elasticsearch;

namespace CdcService.Tests;

/// <summary>Reindexing on a real search server.</summary>
[Trait("Suite", "Elasticsearch")]
[Trait("Suite", "Once")]
public sealed class SearchReindexTests
{
    [Fact]
    public async Task A_reindex_goes_on_after_a_crash_at_each_point_and_a_search_always_finds_every_row()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync(ReindexTrial.Schema);
        var probe = await ProbeAsync(rig, server);
        await server.PutAsync("0", """{"id":0}""");
        await Searches.RefreshAsync(server.Client, server.Index, default);

        await ReindexTrial.RunAsync(rig, probe, CountSteadyAsync);

        Assert.Null(await server.DifferenceAsync(rig.Db));
        Assert.StartsWith($"{server.Index}~~r", Assert.Single(await server.IndexesAsync()));

        // The first swap deletes the index whose name becomes an alias, and the server fails the searches meanwhile.
        async Task<int> CountSteadyAsync()
        {
            var isBeforeSwapEnds = probe.Swaps == 0;
            try
            {
                return await CountAsync(server, "INDEX", "{'match':{'note':'steady'}}");
            }
            catch (SearchRequestException) when (isBeforeSwapEnds && probe.HasBegunToSwap)
            {
                return await CountSteadyAsync();
            }
        }
    }

    [Fact]
    public async Task A_changed_type_or_mapping_starts_a_reindex_by_itself_which_takes_what_the_live_index_refuses()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync(
            "create table items (id int primary key, price int, code text); insert into items values (1, 10, '7')");
        server.Options.Indexes.Add(new() { Mappings = """{"properties":{"code":{"type":"integer"}}}""" });
        var probe = await ProbeAsync(rig, server);

        await rig.CaptureAsync("alter table items alter price type numeric; insert into items values (2, 7.5, '8')");
        Assert.Equal("2", await server.FindAsync("{'range':{'price':{'gt':7.4,'lt':7.6}}}"));

        await rig.Db.ExecuteAsync("insert into items values (3, 0.99, 'x')");
        await rig.FailsAsync(CdcErrorKind.Failure, "refuses the document 3");
        server.Options.Indexes[0].Mappings = """{"properties":{"code":{"type":"keyword"}}}""";
        var counts = await ReindexTrial.SearchDuringAsync(rig.CatchUpAsync, () => CountAsync(server, "INDEX", "{'terms':{'id':[1,2]}}"));

        Assert.Equal([2], counts);
        Assert.Equal("3", await server.FindAsync("{'term':{'code':'x'}}"));
        Assert.Null(await server.DifferenceAsync(rig.Db));
        Assert.Single(await server.IndexesAsync());
        await rig.CatchUpAsync();
        Assert.Equal((2, 0), (probe.Swaps, rig.Log.Count("refilled")));
    }

    [Fact]
    public async Task A_new_index_gets_the_template_and_the_aliases_only_whole_even_if_it_is_deleted_before_the_swap()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'cups'), (2, 'mugs')");
        await PutTemplateAsync("INDEX");
        var probe = await ProbeAsync(rig, server);
        await rig.StartAsync();

        var error = await Assert.ThrowsAsync<CdcException>(() => rig.Admin.ReindexAsync("index").InTime());
        Assert.Contains($"Add {server.Index}~~r* to its index_patterns", error.Message);

        await PutTemplateAsync("INDEX*");
        var foundBeforeSwap = 0;
        probe.At("swapping", async _ =>
        {
            foundBeforeSwap = await CountAsync(server, "INDEX-shop", "{'match_all':{}}");
            await server.AskAsync(HttpMethod.Delete, (await server.IndexesAsync())[1]);
        });
        await rig.Admin.ReindexAsync("index").InTime();

        Assert.Equal((2, 1), (foundBeforeSwap, probe.Swaps));
        Assert.Equal(1, await CountAsync(server, "INDEX-shop", "{'match':{'note':'cup'}}"));
        Assert.Null(await server.DifferenceAsync(rig.Db));
        await server.AskAsync(HttpMethod.Delete, "_index_template/INDEX");

        Task PutTemplateAsync(string pattern) => server.AskAsync(
            HttpMethod.Put,
            "_index_template/INDEX",
            $"{{'index_patterns':['{pattern}'],"
            + "'template':{'aliases':{'INDEX-shop':{}},'mappings':{'properties':{'note':{'type':'text','analyzer':'english'}}}}}");
    }

    [Fact]
    public async Task An_index_with_an_analyzer_that_was_set_up_by_hand_is_not_replaced_unasked()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'cups')");
        await server.AskAsync(HttpMethod.Put, "INDEX", "{'settings':{'analysis':{'analyzer':{'default':{'type':'english'}}}}}");
        server.Options.Indexes.Add(new() { Settings = """{"number_of_shards":2}""" });

        var probe = await ProbeAsync(rig, server);

        Assert.Equal(0, probe.Swaps);
        Assert.NotEqual(0, rig.Log.Count("has analysis settings of its own"));
        Assert.Equal("1", await server.FindAsync("{'match':{'note':'cup'}}"));
    }

    [Fact]
    public async Task Empty_and_new_tables_are_swapped_with_the_rest_and_a_cancelled_reindex_leaves_nothing()
    {
        await using var server = await SearchServer.RealAsync();
        server.Options.Index = server.Index + "-{table}";
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'cup')");
        var probe = await ProbeAsync(rig, server);
        await rig.Db.ExecuteAsync("truncate items");
        await rig.CatchUpAsync();
        probe.At("verifying", async _ =>
        {
            await rig.Db.ExecuteAsync("create table later (id int primary key); insert into later values (1), (2)");
            await rig.Until(async () => (await server.IndexesAsync()).Exists(index => index.Contains("later~~r")));
        });
        await rig.StartAsync();

        await rig.Admin.ReindexAsync("index").InTime();

        // The table that came too late to be verified keeps its first index.
        var swapped = await server.IndexesAsync();
        Assert.Equal(["items~~r", "later"], swapped.Select(index => index[(server.Index.Length + 1)..].TrimEnd([.. "0123456789"])));
        await rig.Until(async () => await CountAsync(server, "INDEX-later", "{'match_all':{}}") == 2);

        var verifying = probe.FreezeAt("verifying");
        await rig.Admin.ReindexAsync("index", waits: false);
        await verifying.InTime();
        Assert.NotEqual(swapped, await server.IndexesAsync());
        Assert.True(await rig.Admin.CancelReindexAsync("index"));
        await rig.Until(async () => (await server.IndexesAsync()).SequenceEqual(swapped));
    }

    private static async Task<ReindexProbe> ProbeAsync(Rig rig, SearchServer server)
    {
        var probe = new ReindexProbe(ElasticsearchSink.Register("index", () => server.Options, rig.Log));
        rig.Use(probe.Register());
        await rig.CatchUpAsync();
        return probe;
    }

    /// <summary>Searches as an application would, without asking for a refresh.</summary>
    private static async Task<int> CountAsync(SearchServer server, string index, string query) =>
        (int)(await server.AskAsync(HttpMethod.Post, $"{index}/_count", $"{{'query':{query}}}"))["count"]!;
}
