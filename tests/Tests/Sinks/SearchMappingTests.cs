using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Replication.Types;
using CdcService.Sinks.Elasticsearch;

namespace CdcService.Tests;

/// <summary>A real search server takes every value of a column's type, and answers queries about it as SQL does.</summary>
[Trait("Suite", "Elasticsearch")]
[Trait("Suite", "Once")]
public sealed class SearchMappingTests
{
    [Fact]
    public async Task Every_awkward_value_is_stored_and_queries_agree_with_SQL()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync(TestDatabase.Script("values.sql") + """
            ; alter table awkward add uid uuid, add days date[], add homes address[], add "a.b" int, add late timestamptz;
            insert into awkward (id, day, moment, instant, uid, feeling, words, amount, days, homes, "a.b") values
                (4, '2026-01-05', 'infinity', '2026-01-05 09:30+02', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'happy', '2026-01-05', 10,
                    '{2026-01-01,infinity,NULL}', array[row('2026-01-05', 1, null)::address], 1),
                (5, '12345-01-01', '0001-01-01 BC', '2025-01-05Z', '00eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'sad', 'Blue cups', 7.5,
                    '{{2027-01-01},{0044-03-15 BC}}', array[row('x', 1, null)::address], 2);
            insert into awkward (id, doc, docb, pairs) select 10 + n, v::json, v::jsonb, hstore('k', left(v, 10)) from unnest(array[
                '{"a":1}', '{"a":"x"}', '{"":1}', '{"a":1,"a.b":2}', '[1,"a",{"b":1}]', '"2026-01-05"', '7', 'true', '[[1],[null,[{}]]]',
                '{"a":1,"a":2}', '[{"b":{"a":1,"\u0061":2}}]', '{"_id":1,".":2}', repeat('[', 1100) || repeat(']', 1100),
                repeat('{"a":', 890) || '1' || repeat('}', 890), '[' || repeat('9', 1100) || ']', '{"' || repeat('k', 60000) || '":1}',
                (select json_object_agg('k' || i, i)::text from generate_series(1, 501) i)]) with ordinality t (v, n);
            insert into awkward (id, exact, bits, words, doc) values
                (6, 1e400, repeat('1', 40000)::varbit, repeat('x', 40000), '{"\ud800":"\u0000"}'), (7, 1e2000, null, null, null);
            """);
        rig.Use(ElasticsearchSink.Register("search", () => server.Options, rig.Log));

        await rig.CatchUpAsync();

        Assert.True((await rig.VerifyAsync("search")).IsOk);
        Assert.Equal("4", await server.FindAsync("{'range':{'instant':{'gte':'2026-01-05T07:30:00Z','lt':'2026-02-01'}}}"));
        Assert.Equal("4", await server.FindAsync("{'term':{'uid':'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'}}"));
        Assert.Equal("5 4", await server.FindAsync("{'exists':{'field':'uid'}}", sort: "'uid'"));
        Assert.Equal("2", await server.FindAsync("{'term':{'feeling':'so, so'}}"));
        Assert.Equal("3 5", await server.FindAsync("{'term':{'feeling.keyword':'sad'}}"));
        Assert.Equal("5", await server.FindAsync("{'match':{'words':'blue'}}"));
        Assert.Equal("5", await server.FindAsync("{'range':{'days':{'gte':'2027-01-01'}}}"));
        Assert.Equal("5", await server.FindAsync("{'range':{'amount':{'gt':7.4,'lt':7.6}}}"));
        Assert.Equal("2", await server.FindAsync("{'term':{'big':9007199254740993}}"));
        Assert.Equal("5", await server.FindAsync("{'term':{'a.b':2}}"));
        Assert.Equal("", await server.FindAsync("{'exists':{'field':'late'}}", sort: "'late'"));
        Assert.Equal(0, rig.Log.Count("index"));
    }

    [Fact]
    public async Task Each_level_of_a_joined_document_is_mapped_and_vectors_become_arrays()
    {
        await using var server = await SearchServer.RealAsync();
        const string Attrs = "{'attrs':{'properties':{'size':{'type':'keyword'}}}}";
        server.Options.Indexes.Add(new() { Mappings = Json("{'properties':{'variants':{'type':'nested','properties':" + Attrs + "}}}") });
        Column[] variant = [Of("price", "numeric"), Of("attrs", "jsonb"), Of("shape", "vector"), Member("maker", Of("since", "date"))];
        const string Variants = "[{'price':10,'attrs':{'size':'L','x':1},'shape':'[1,2]','maker':{'since':'infinity'}},"
            + "{'price':7.5,'attrs':{'size':'S','x':'y'},'shape':null,'maker':null}]";
        await using var sink = new ElasticsearchSink(server.Options);

        await sink.DeliverAsync(Insert(1, (Member("variants", variant), Variants), (Of("embedding", "vector"), "[0.5,1e-05]")));
        Column[] grown = [.. variant[..^1], Member("maker", Of("since", "date"), Of("rank", "float8"))];
        const string Ranked = "[{'maker':{'since':'2026-01-05','rank':1}},{'maker':{'rank':1.5}}]";
        await sink.DeliverAsync(Insert(2, (Member("variants", grown), Ranked)));

        var first = (await server.DocumentsAsync())[0];
        Assert.Contains("\"shape\":[1,2]", first);
        Assert.Contains("\"embedding\":[0.5,1e-05]", first);
        Assert.Equal("1", await FindAsync("{'range':{'variants.price':{'gt':7.4,'lt':7.6}}},{'term':{'variants.attrs.size':'S'}}"));
        Assert.Equal("", await FindAsync("{'term':{'variants.price':10}},{'term':{'variants.attrs.size':'S'}}"));
        Assert.Equal("2", await FindAsync("{'range':{'variants.maker.since':{'gte':'2026'}}}"));
        Assert.Equal("2", await FindAsync("{'range':{'variants.maker.rank':{'gt':1.2}}}"));

        Task<string> FindAsync(string filters) =>
            server.FindAsync("{'nested':{'path':'variants','query':{'bool':{'filter':[" + filters + "]}}}}");
    }

    [Fact]
    public async Task A_templates_rules_apply_by_the_columns_type_and_a_wide_table_gets_all_its_fields()
    {
        await using var server = await SearchServer.RealAsync();
        await server.AskAsync(HttpMethod.Put, "_index_template/INDEX", """
            {'index_patterns':['INDEX'],'template':{'mappings':{'_meta':{'owner':'shop'},'properties':{'own':{'type':'ip'}},
                'dynamic_templates':[
                    {'words':{'match_mapping_type':'string','unmatch':'c*','mapping':{'type':'keyword'}}},
                    {'whole':{'match_mapping_type':'long','mapping':{'type':'integer'}}}]}}}
            """);
        var wide = Enumerable.Range(0, 520).Select(number => (Of($"c{number}", "text"), "x"));
        await using var sink = new ElasticsearchSink(server.Options);

        await sink.DeliverAsync(
            Insert(1, [(Of("price", "numeric"), "10"), (Of("name", "text"), "2026-01-05"), (Of("own", "inet"), "::1"), .. wide]));

        var mappings = await server.MappingsAsync();
        string[] fields = ["id", "price", "name", "own", "c519"];
        Assert.Equal("integer double keyword ip text", string.Join(' ', fields.Select(name => mappings["properties"]![name]!["type"])));
        Assert.Equal("shop", (string?)mappings["_meta"]!["owner"]);
    }

    [Fact]
    public async Task An_index_with_guessed_fields_goes_on_takes_odd_dates_and_is_reported_once_a_field_cannot_hold_its_column()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Rig.CreateAsync("""
            create table items (id int primary key, price int, day date, doc jsonb);
            insert into items values (1, 10, '2026-01-05', '{"color":"red"}')
            """);
        await server.PutAsync("1", """{"id":1,"price":10,"day":"2026-01-05","doc":{"color":"red"}}""");
        rig.Use(ElasticsearchSink.Register("search", () => server.Options, rig.Log));

        await rig.CaptureAsync("insert into items values (2, 1, 'infinity')");
        Assert.Equal("1", await server.FindAsync("{'term':{'doc.color.keyword':'red'}}"));
        Assert.Equal(0, rig.Log.Count("rebuilt"));

        await rig.CaptureAsync("alter table items alter price type numeric; update items set price = 7.5 where id = 2");
        const string Report = "the field price is long, which does not fit a column of the type numeric";
        Assert.NotEqual(0, rig.Log.Count(Report));
        Assert.NotEqual(0, rig.Log.Count("has fields within doc, which a new index may lack"));
        Assert.Contains(await rig.Admin.DiagnoseAsync(), finding => finding.Verdict == Verdict.Warning && finding.Message.Contains(Report));

        // The first change that the new index gets still has the earlier type of day.
        await server.AskAsync(HttpMethod.Delete, "INDEX");
        await rig.Db.ExecuteAsync("update items set day = null", "alter table items alter day type text; update items set day = 'soon'");
        await rig.CatchUpAsync();
        Assert.Equal("1 2", await server.FindAsync("{'match':{'day':'soon'}}"));
        Assert.Equal("2", await server.FindAsync("{'range':{'price':{'gt':7.4,'lt':7.6}}}"));
        Assert.DoesNotContain(await rig.Admin.DiagnoseAsync(), finding => finding.Message.Contains("rebuil"));
    }

    [Fact]
    public async Task A_changed_definition_is_applied_in_place_where_it_can_be_and_otherwise_asks_for_a_new_index()
    {
        await using var server = await SearchServer.RealAsync();
        const string Note = "'note':{'analyzer':'english','index':true}";
        const string Shards = "'number_of_shards':2";

        Assert.Null(await WhyOutdatedAsync(Note, Shards));
        Assert.Null(await WhyOutdatedAsync(Note + ",'extra':{'type':'keyword'}", Shards + ",'index':{'refresh_interval':'7s'}"));
        Assert.Contains("changed in note", await WhyOutdatedAsync("'note':{'type':'keyword'},'extra':{'type':'keyword'}", Shards));
        Assert.Contains("index.number_of_shards", await WhyOutdatedAsync(Note + ",'extra':{'type':'keyword'}", "'number_of_shards':1"));

        var stored = (await StoredIndex.ReadAsync(server.Client, server.Index, default))!;
        Assert.Equal("7s", stored.Settings.Text("index.refresh_interval"));
        Assert.Equal("keyword", stored.Mappings.Field("extra")!.FieldType());
        Assert.Equal("1", await server.FindAsync("{'match':{'note':'cup'}}"));

        async Task<string?> WhyOutdatedAsync(string fields, string settings)
        {
            server.Options.Indexes.Clear();
            server.Options.Indexes.Add(new() { Mappings = Json("{'properties':{" + fields + "}}"), Settings = Json($"{{{settings}}}") });
            await using var sink = new ElasticsearchSink(server.Options);
            await sink.DeliverAsync(Synthetic.Inserts(1, 1, "cups"));
            var indexes = new Indexes(server.Client, new IndexNames(server.Index), new(server.Options.Indexes), new TestLog());
            var index = await StoredIndex.ReadAsync(server.Client, server.Index, default);
            return (await indexes.PlanAsync(index!, Synthetic.Table(), default)).WhyOutdated();
        }
    }

    [Theory]
    [InlineData("int4", "numeric")]
    [InlineData("int4", "text")]
    [InlineData("text", "int8")]
    [InlineData("text", "jsonb")]
    [InlineData("jsonb", "text")]
    [InlineData("uuid", "date")]
    [InlineData("date", "text")]
    [InlineData("bool", "int4")]
    public void A_field_that_is_left_from_a_columns_earlier_type_is_reported(string before, string after)
    {
        var field = FieldTypes.Of(FieldTypes.KindOf(Of("value", before).DataType));
        var mappings = new JsonObject { ["properties"] = new JsonObject { ["value"] = field } };

        Assert.Empty(new FieldPlan(Insert(1, (Of("value", before), "")).Single().Table!, mappings, []).Misfits);
        Assert.Single(new FieldPlan(Insert(1, (Of("value", after), "")).Single().Table!, mappings, []).Misfits);
    }

    private static string Json(string text) => text.Replace('\'', '"');

    private static Column Of(string name, string type) => new(0, name, 0, new DataType(type, -1), PgType.BuiltIn(type) ?? PgType.Text);

    private static Column Member(string name, params Column[] members) =>
        new(0, name, 0, new DataType("json", -1) { Members = members }, PgType.Json);

    private static ChangeBatch Insert(int id, params (Column Column, string Text)[] values)
    {
        values = [(Of("id", "int4"), $"{id}"), .. values];
        var columns = values
            .Select((value, index) => new Column(index, value.Column.Name, 0, value.Column.DataType, value.Column.Type))
            .ToArray();
        var table = new Table(1, "public", "items", ReplicaIdentity.Default, columns, [columns[0]]);
        var buffer = new ChangeBuffer();
        foreach (var (_, text) in values)
            buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes(Json(text))));
        buffer.Add(new ChangeRecord(Operation.Insert, table, default) { After = 0 });
        return buffer.Batch();
    }
}
