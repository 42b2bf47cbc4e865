using System.Globalization;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Meilisearch;

namespace CdcService.Tests;

/// <summary>What becomes of odd keys, names and values in Meilisearch.</summary>
[Trait("Suite", "Once")]
public sealed class MeilisearchValueTests
{
    [Fact]
    public async Task Any_key_has_an_id_of_its_own_that_a_comparison_and_a_delete_find_again()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync("""
            create table words (id text primary key);
            insert into words values (''), ('a b'), ('a_20b'), ('A'), ('a'), ('é/..'), ('_h'), ('a__b'), ('-7'), (repeat('x', 511)),
                (repeat('x', 512)), (repeat('x', 513)), (repeat('日', 200));
            create table pairs (a text, b text, n numeric default 1.50, primary key (a, b, n));
            insert into pairs values ('a_', 'b'), ('a', '_b'), ('', 'a'), ('a', ''), ('', ''), (repeat('y', 600), '');
            insert into pairs values ('', '', 1e30), ('', '', 0.12345678901234567890123), ('', '', 'NaN');
            create table odd (doc jsonb, list int[], primary key (doc, list));
            insert into odd values ('1', '{7}'), ('"1"', '{7}'), ('1', '[0:0]={7}'), ('{"a": 1.0}', '{}');
            """);
        meili.UseIn(rig);
        await rig.CatchUpAsync();

        var words = await meili.FieldAsync("id", "public-words");
        Assert.Equal(13, words.Count);
        Assert.Superset(new HashSet<string> { "a_20b", "a_5F20b", "A", "a", "-7", new('x', 511) }, words.Keys.ToHashSet());
        Assert.Equal(9, await meili.Server.CountAsync("public-pairs"));
        Assert.Equal(4, await meili.Server.CountAsync("public-odd"));
        Assert.True((await rig.VerifyAsync("index")).IsOk);

        await rig.CaptureAsync("delete from words; delete from pairs; delete from odd");
        foreach (var table in new[] { "words", "pairs", "odd" })
            Assert.Equal(0, await meili.Server.CountAsync($"public-{table}"));
    }

    [Fact]
    public async Task No_value_is_rounded_or_refused_and_each_is_verified()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync(TestDatabase.Script("values.sql") + """
            ;
            create table items (id int primary key, n numeric, doc json, "a.b" int default 1, a jsonb default '{"b": 2}', _vectors jsonb);
            insert into items (id, n, doc) values
                (1, 12.34000000000000000000, '[1e999, 1e-999, 0.10000000000000000001, 18446744073709551615, 1e2, -0]'),
                (2, 1 / 3.0, '{"a": 1, "a": 2}'),
                (3, 18446744073709551616, '"\ud800"'),
                (4, 1e400, (repeat('[', 200) || repeat(']', 200))::json),
                (5, -0.50, '{"\u00e9": "\ud83d\ude00\/"}');
            update items set _vectors = '[1, 2]' where id = 5;
            select setseed(0.21);
            create table floats as
                select id, random() * 10 ^ (id % 600 - 300) wide, random() * 100 narrow, (random() * 128)::real::float8 tied,
                    round(random() * 9e15) whole, (random() * 1e15)::numeric + 0.07 exact, to_jsonb(random()) doc
                from generate_series(1, 600) id;
            insert into floats (id, wide, narrow, tied) values (0, 1.7976931348623157e308, 5e-324, 1e23);
            alter table floats add primary key (id);
            """);
        meili.Options.Indexes.Add(new() { Tables = ["floats"], Settings = """{"searchableAttributes":["id"]}""" });
        meili.UseIn(rig);
        await rig.CatchUpAsync();

        Assert.Equal("9007199254740993", (await meili.FieldAsync("big", "public-awkward"))["2"]);
        Assert.Equal("\"123456789012345678901234567890.000000000000000000001\"", (await meili.FieldAsync("exact", "public-awkward"))["2"]);
        var numbers = await meili.FieldAsync("n");
        Assert.Equal(["12.34", "\"0.33333333333333333333\"", "\"18446744073709551616\""], [numbers["1"]!, numbers["2"]!, numbers["3"]!]);
        var documents = (await meili.Server.DocumentsAsync(Meili.Items)).ToDictionary(row => (int)row["id"]!, row => row["doc"]!);
        Assert.Equal("""["1e999","1e-999","0.10000000000000000001",18446744073709551615,100,-0.0]""", documents[1].ToJsonString());
        Assert.Equal(["""{"a": 1, "a": 2}""", "\"\\ud800\""], [(string)documents[2]!, (string)documents[3]!]);
        Assert.Equal("😀/", (string)documents[5]["é"]!);

        var exact = await rig.Db.ColumnAsync<decimal>("select exact from floats where id > 0 order by id");
        var floats = (await meili.Server.DocumentsAsync("public-floats")).OrderBy(row => (int)row["id"]!).Skip(1).ToList();
        Assert.Equal(exact, floats.Select(row => decimal.Parse($"{row["exact"]}", NumberStyles.Float)));
        Assert.All(floats.SelectMany(row => new[] { row["wide"], row["narrow"], row["tied"], row["doc"] }), AssertIsNumber);
        var (isOk, verdict) = await rig.VerifyAsync("index");
        Assert.True(isOk, verdict);

        meili.Options.RoundNumbers = true;
        meili.UseIn(rig);
        Assert.False((await rig.VerifyAsync("index")).IsOk);
        Assert.True((await rig.VerifyAsync("index", repairs: true)).IsOk);
        Assert.Equal("0.3333333333333333", (await meili.FieldAsync("n"))["2"]);

        static void AssertIsNumber(JsonNode? value) => Assert.Equal(JsonValueKind.Number, value!.GetValueKind());
    }

    [Fact]
    public void Different_tables_have_different_legal_indexes_and_none_is_taken_for_a_reindex_s()
    {
        var names = new IndexNames(new() { Url = "" });
        (string Schema, string Name)[] tables =
        [
            ("a", "b"), ("a", "B"), ("a-b", "c"), ("a", "b-c"), ("a ", "x"), ("a", " x"), ("a", "20x"), ("a", "-r1"), ("a-", "r1"),
            (new('é', 60), new('é', 60)), (new('é', 60), new string('é', 60) + "x"), ("..", "/"),
        ];

        var indexes = Array.ConvertAll(tables, table => names.Of(Synthetic.Table(table.Name, table.Schema)));

        Assert.Distinct(indexes);
        Assert.All(indexes, index => Assert.Matches("^[A-Za-z0-9_-]{1,400}$", IndexNames.OfReindex(index, long.MaxValue)));
        Assert.All(indexes, index => Assert.Null(IndexNames.LiveNameOf(index)));
    }

    [Fact]
    public void A_table_with_a_column_named_like_the_id_is_refused()
    {
        var sink = BuiltInSinks.Meilisearch("m", new() { Url = "" });

        Assert.Contains("Rename it with a rule", sink.WhyRefused!(Synthetic.Table(second: "_id")));
        Assert.Null(sink.WhyRefused(Synthetic.Table(second: "_geo")));
    }

    [Theory]
    [InlineData("url", "localhost:7700", "url is not an http or https URL")]
    [InlineData("url", "http://me:hush@127.0.0.1:1", "Set apiKey instead")]
    [InlineData("apiKey", "hush\nhush", "apiKey has characters")]
    [InlineData("index", "{tabel}", "index is not an index name")]
    [InlineData("bookmarkIndex", "../keys", "bookmarkIndex is not an index name")]
    [InlineData("settings", "[]", "settings must be a JSON object")]
    [InlineData("clientCertificate", "/no/such.p12", "clientCertificate cannot be read")]
    public async Task A_wrong_option_is_named_before_anything_is_sent(string key, string value, string message)
    {
        var options = new MeilisearchSinkOptions { Url = Or("url", "http://127.0.0.1:1")!, ApiKey = Or("apiKey", null) };
        options.Index = Or("index", options.Index)!;
        options.BookmarkIndex = Or("bookmarkIndex", options.BookmarkIndex)!;
        options.ClientCertificate = Or("clientCertificate", null);
        options.Indexes.Add(new() { Settings = Or("settings", null) });

        var error = await Assert.ThrowsAsync<CdcException>(async () => await BuiltInSinks.Meilisearch("m", options).OpenAsync(default));

        Assert.Contains(message, error.Message);
        Assert.DoesNotContain("hush", error.Message);

        string? Or(string name, string? otherwise) => name == key ? value : otherwise;
    }
}
