using System.Collections.Concurrent;
using CdcService.Replication.Events;
using CdcService.Sinks.Elasticsearch;

namespace CdcService.Tests;

/// <summary>Indexes of a real search server that someone else has set up, changed or broken.</summary>
[Trait("Suite", "Elasticsearch")]
[Trait("Suite", "Once")]
public sealed class SearchIndexFaultTests
{
    private const string Large = "(select string_agg(md5(i::text), ' ') from generate_series(1, 400) i)";

    [Fact]
    public async Task An_alias_over_one_index_is_written_and_one_that_is_rolled_over_is_refused_before_anything_is_deleted()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1), (2)");
        await server.AskAsync(HttpMethod.Put, "INDEX-000001", "{'aliases':{'INDEX':{'is_write_index':true}}}");
        rig.Use(ElasticsearchSink.Register("search", () => server.Options, rig.Log));
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("truncate items; insert into items values (3), (4); delete from items where id = 4");
        await rig.SettleAsync();
        Assert.Null(await server.DifferenceAsync(rig.Db));

        await server.AskAsync(HttpMethod.Post, "INDEX/_rollover");
        await server.PutAsync("9", """{"id":9}""");
        await rig.Db.ExecuteAsync("truncate items");

        await rig.FailsAsync(CdcErrorKind.Failure, "stands for several indexes");
        Assert.Equal("3 9", await server.FindAsync("{'match_all':{}}"));
        Assert.Contains("several", (await Assert.ThrowsAsync<CdcException>(() => rig.VerifyAsync("search", repairs: true))).Message);
    }

    [Fact]
    public async Task An_index_that_is_deleted_under_a_request_is_refilled_and_the_fields_that_the_server_guessed_are_reported()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync("create table items (id int primary key, doc jsonb); insert into items values (1)");
        var bulks = 0;
        server.Options.SignRequest = (request, _) =>
        {
            if (request.RequestUri!.AbsolutePath.EndsWith("/_bulk", StringComparison.Ordinal) && Interlocked.Increment(ref bulks) == 2)
                server.AskAsync(HttpMethod.Delete, "INDEX").GetAwaiter().GetResult();
        };
        rig.Use(ElasticsearchSink.Register("search", () => server.Options, rig.Log));

        await rig.CaptureAsync("""insert into items values (2, '{"a":1}')""");

        Assert.Null(await server.DifferenceAsync(rig.Db));
        Assert.NotEqual(0, rig.Log.Count("needs to be rebuilt: the server guessed"));
    }

    [Fact]
    public async Task Refused_rows_become_dead_letters_and_no_other_row_is_sent_twice()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (0, '0')");
        await server.AskAsync(HttpMethod.Put, "INDEX", "{'mappings':{'properties':{'note':{'type':'long'}}}}");
        var sink = ElasticsearchSink.Register("search", () => server.Options, rig.Log);
        sink.BatchBytes = 32 * 1024;
        rig.Use(sink);
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("update items set note = '1'; update items set note = 'hunter2'");
        rig.Options.Sinks[0].Type = "opensearch";
        await rig.FailsAsync(CdcErrorKind.Failure, "give the sink a deadLetters directory");

        var letters = new ConcurrentBag<int>();
        sink.DeadLetter = (change, _, _) =>
        {
            letters.Add(change.Key!.Value.Get<int>("id"));
            return default;
        };
        await rig.CaptureAsync("insert into items select i, case when i % 20 = 0 then 'x' else '7' end from generate_series(1, 1000) i");

        Assert.Equal(Enumerable.Range(0, 51).Select(number => number * 20), letters.Order());
        Assert.Equal("0", await server.FindAsync("{'term':{'note':1}}"));
        Assert.Equal(951, (await server.DocumentsAsync()).Count);
        var counts = (await server.AskAsync(HttpMethod.Get, "INDEX/_stats/indexing"))["_all"]!["primaries"]!["indexing"]!;
        Assert.InRange((int)counts["index_total"]!, 951, 1010);
        Assert.Equal(0, rig.Log.Count("hunter2"));
    }

    [Fact]
    public async Task Doctor_names_each_fault_of_an_index_and_the_sink_blames_no_row_for_it()
    {
        await using var server = await SearchServer.RealAsync();
        (string Table, string? Index, string Finding)[] cases =
        [
            ("closed", "{}", "is closed"),
            ("blocked", "{'settings':{'blocks.write':true}}", "index.blocks.write"),
            ("routed", "{'mappings':{'_routing':{'required':true}}}", "requires routing"),
            ("piped", "{'settings':{'default_pipeline':'absent'}}", "pipeline absent"),
            ("strict", "{'mappings':{'dynamic':'strict'}}", "strict mapping without id, note"),
            ("red", "{'settings':{'routing.allocation.require._name':'nobody'}}", "is red"),
            ("unwritten", null, "has no write index"),
            ("stream", null, "is a data stream"),
            ("future", null, "is a data stream"),
        ];
        foreach (var (table, index, _) in cases.Where(fault => fault.Index is not null))
            await server.AskAsync(HttpMethod.Put, $"INDEX-{table}?wait_for_active_shards={(table == "red" ? 0 : 1)}", index);
        await server.AskAsync(HttpMethod.Post, "INDEX-closed/_close");
        await server.AskAsync(HttpMethod.Put, "INDEX", "{'aliases':{'INDEX-unwritten':{'is_write_index':false}}}");
        await server.AskAsync(
            HttpMethod.Put, "_index_template/INDEX", "{'index_patterns':['INDEX-stream','INDEX-future'],'data_stream':{}}");
        await server.AskAsync(HttpMethod.Put, "_data_stream/INDEX-stream");
        await using var rig = await Rig.CreateAsync(string.Concat(cases.Select(fault => Rig.Items.Replace("items", fault.Table) + ";")));
        rig.Use(ElasticsearchSink.Register("search", () => server.Options));

        Assert.Contains("would share the index", Assert.Single(await FailuresAsync()));
        server.Options.Index += "-{table}";
        var failures = await FailuresAsync();
        await server.AskAsync(HttpMethod.Delete, "INDEX-red");

        Assert.All(cases, fault => Assert.Contains(failures, text => text.Contains($"-{fault.Table} ") && text.Contains(fault.Finding)));
        foreach (var (table, _, _) in cases.Where(fault => fault.Table != "red"))
        {
            await using var sink = new ElasticsearchSink(server.Options);
            var error = await Record.ExceptionAsync(() => sink.DeliverAsync(Synthetic.Inserts(1, 1, table: Synthetic.Table(table))));
            Assert.True(error is HttpRequestException or SinkException { Position: null }, $"{table}: {error}");
        }

        async Task<List<string>> FailuresAsync() =>
            [.. (await rig.Admin.DiagnoseAsync()).Where(finding => finding.Verdict == Verdict.Failure).Select(finding => finding.Message)];
    }

    [Theory]
    [InlineData("{'mappings':{'_source':{'excludes':['body']}}}")]
    [InlineData("{'settings':{'default_pipeline':'INDEX'}}")]
    public async Task Where_the_server_alters_the_source_unchanged_values_are_fetched_and_the_rest_is_compared(string index)
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync($$"""
            create table items (id int primary key, note text, price numeric, doc jsonb, body text);
            insert into items values (1, 'a', 1.10, '{"zz":[], "b":{}, "a":[1.50, null, 1e30], "é":"\n"}', 'needle ' || {{Large}})
            """);
        await server.AskAsync(HttpMethod.Put, "_ingest/pipeline/INDEX", """
            {'processors':[{'set':{'field':'added','value':1}},{'gsub':{'field':'body','pattern':'needle','replacement':'needle more'}}]}
            """);
        await server.AskAsync(HttpMethod.Put, "INDEX", index);
        rig.Use(ElasticsearchSink.Register("search", () => server.Options, rig.Log));
        await rig.CatchUpAsync();

        // A new registration has not learnt that it must fetch.
        rig.Use(ElasticsearchSink.Register("search", () => server.Options, rig.Log));
        await rig.CaptureAsync("update items set note = 'b'");

        Assert.Equal("1", await server.FindAsync("{'match':{'body':'needle'}}"));
        Assert.Equal("", await server.FindAsync("{'match_phrase':{'body':'more more'}}"));
        Assert.True((await rig.VerifyAsync("search")).IsOk);
        Assert.Equal(1, rig.Log.Count("not compared: body"));
        await server.PutAsync("1", """{"id":1,"note":"edited","body":""}""");
        Assert.Equal((true, "Repaired the sink search."), await rig.VerifyAsync("search", repairs: true));
    }

    [Fact]
    public async Task Routed_documents_are_merged_moved_and_deleted_on_their_shards_and_pass_the_sinks_pipeline()
    {
        await using var server = await SearchServer.RealAsync();
        await server.AskAsync(HttpMethod.Put, "_ingest/pipeline/INDEX", """
            {'processors':[{'convert':{'field':'note','type':'integer','target_field':'number'}}]}
            """);
        server.Options.Indexes.Add(new()
        {
            Routing = "id",
            Pipeline = server.Index,
            Settings = """{"number_of_shards":2}""",
            Mappings = """{"_routing":{"required":true}}""",
        });
        var table = Synthetic.Table();
        var buffer = new ChangeBuffer();
        buffer.Add(table, default, 0, operation: Operation.Truncate);
        buffer.Add(table, default, 1, "1");
        buffer.Add(table, default, 2, "2");
        var later = new ChangeBuffer();
        later.Add(table, default, 1, operation: Operation.Delete);
        later.Add(table, default, 3, "3", Operation.Update, oldId: 2);
        await using var sink = new ElasticsearchSink(server.Options);

        await sink.DeliverAsync(Synthetic.Inserts(1, 9, "0"));
        await sink.DeliverAsync(buffer.Batch());
        await sink.DeliverAsync(later.Batch());
        var refused = await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(4, 1, "hunter2")));

        Assert.Equal("3", await server.FindAsync("{'match_all':{}}"));
        Assert.Equal("3", await server.FindAsync("{'bool':{'filter':[{'term':{'_routing':'3'}},{'term':{'number':3}}]}}"));
        Assert.DoesNotContain("hunter2", refused.Message);
        Assert.Contains("not in the key", TableRefusals.WhyRefused(table, routing: "note"));
        await using var reopened = new ElasticsearchSink(server.Options);
        var broken = await Assert.ThrowsAsync<HttpRequestException>(() => reopened.DeliverAsync(Synthetic.Inserts(1, 30, "x")));
        Assert.Contains("fails on every document", broken.Message);
    }
}
