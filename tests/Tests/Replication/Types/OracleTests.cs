using System.Text.Json.Nodes;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Tests;

/// <summary>The server's own <c>to_json</c> says what each value must be.</summary>
public sealed class OracleTests
{
    private const string UnusualSettings = """
        do $$ declare setting text; begin
            foreach setting in array array['DateStyle = ''SQL, DMY''', 'TimeZone = ''Asia/Kathmandu''', 'IntervalStyle = iso_8601',
                                           'bytea_output = escape', 'extra_float_digits = -3', 'standard_conforming_strings = off'] loop
                execute format('alter database %I set %s', current_database(), setting);
            end loop;
        end $$
        """;

    [Fact]
    [Trait("Suite", "Core")]
    public async Task Awkward_values_equal_to_json()
    {
        var script = TestDatabase.Script("values.sql");
        var inserts = script.IndexOf("insert into", StringComparison.Ordinal);
        await using var rig = await Rig.CreateAsync(script[..inserts]);

        Assert.Equal(3, (await rig.CaptureAsync(script[inserts..])).Count);

        await rig.AssertMirrorsAsync(rig.Sink, "awkward");
        Assert.Contains("\"big\":9007199254740993,\"exact\":123456789012345678901234567890.000000000000000000001,", rig.Sink.Lines[1]);
        Assert.DoesNotContain(rig.Sink.Lines, line => line.Contains('\n'));
    }

    [Theory]
    [InlineData(0.1, "UTF8", false)]
    [InlineData(0.2, "UTF8", true, Traits = ["Suite", "Core"])]
    [InlineData(0.3, "LATIN1", true)]
    public async Task Random_values_of_every_built_in_type_equal_to_json_alone_and_in_arrays_domains_and_composites(
        double seed, string encoding, bool unusual)
    {
        await using var rig = await Rig.CreateAsync(RandomValues.Functions, $"encoding '{encoding}'");
        var builtIn = await rig.Db.ColumnAsync<string>(
            "select typname::text from pg_type where oid < 10000 and typtype in ('b', 'r', 'm') and typname !~ '^_' order by 1");
        Assert.Equal(builtIn, RandomValues.ByType.Keys.Concat(RandomValues.Internal).Order(StringComparer.Ordinal));
        var types = RandomValues.ByType
            .Select(type => (Name: type.Key, Sql: $"pg_catalog.\"{type.Key}\"", Value: type.Value))
            .ToList();
        types.Add(("mood", "mood", "pick('sad', 'so, \"so\"', 'NULL')"));
        types.Add(("hstore", "hstore", "hstore(array[words(), words()], array[words(), nullif(words(), '')])"));
        var definitions = types.Select(type => $"""
            create function "any_{type.Name}"() returns {type.Sql} language sql
                as $f$ select case when random() < 0.9 then ({type.Value})::text::{type.Sql} end $f$;
            create domain "d_{type.Name}" as {type.Sql};
            create type "c_{type.Name}" as (one {type.Sql}, "two ""2" {type.Sql}[]);
            create type "cc_{type.Name}" as (inside "c_{type.Name}", named "d_{type.Name}");
            create domain "dc_{type.Name}" as "cc_{type.Name}"[];
            create table "t_{type.Name}" (id int primary key, plain {type.Sql}, list {type.Sql}[], named "d_{type.Name}",
                                          names "d_{type.Name}"[], pair "c_{type.Name}", deep "dc_{type.Name}")
            """);
        await rig.Db.ExecuteAsync(["create extension hstore; create type mood as enum ('sad', 'so, \"so\"', 'NULL')", .. definitions]);
        if (unusual)
            await rig.Db.ExecuteAsync(UnusualSettings);

        var wide = encoding == "UTF8" ? "日😀" : "ß";
        var settings = $"select setseed({seed}); set standard_conforming_strings = on; set test.wide = '{wide}'";
        var inserts = types.Select(type =>
        {
            var any = $"\"any_{type.Name}\"()";
            var items = $"(select array_agg({any}::text) from generate_series(1, 1 + id % 3))::text";
            var list = $"{items}::{type.Sql}[]";
            var grid = $"case id % 4 when 0 then array[[{any}::text, {any}::text], [{any}::text, {any}::text]]::text "
                + $"when 1 then '{{}}' else {items} end::{type.Sql}[]";
            if (type.Name == "box")
            {
                items = $"array[{any}, {any}]";
                list = $"array[{any}, {any}]";
                grid = $"array[[{any}], [{any}]]";
            }

            var pair = $"row({any}, {list})::\"c_{type.Name}\"";
            return $"""
                insert into "t_{type.Name}"
                select id, {any}, {grid}, {any}, {items}::"d_{type.Name}"[], {pair}, array[row({pair}, {any}), null]::"cc_{type.Name}"[]
                from generate_series(1, 25) id
                """;
        });
        await rig.CaptureAsync([settings, .. inserts]);

        Assert.Equal(types.Count * 25, rig.Sink.Count);
        await rig.AssertMirrorsAsync(rig.Sink, [.. types.Select(type => $"t_{type.Name}")]);
    }

    [Fact]
    public async Task An_option_writes_bigint_and_numeric_as_strings_at_any_depth()
    {
        await using var rig = await Rig.CreateAsync(
            "create table items (id bigint primary key, small int, exact numeric, approx float8, list bigint[], doc jsonb)");
        rig.Sink.Format = new() { BigNumbersAsStrings = true };

        await rig.CaptureAsync("insert into items values (9007199254740993, 1, 1.50, 2.5, '{1,NULL}', '[3]')");

        Assert.Equal(
            """{"id":"9007199254740993","small":1,"exact":"1.50","approx":2.5,"list":["1",null],"doc":[3]}""",
            rig.Sink.Events[0]["after"]!.ToJsonString());
        Assert.Equal("9007199254740993", (string?)rig.Sink.Events[0]["key"]!["id"]);
    }

    [Fact]
    public void Mutated_literals_give_a_value_or_a_format_error()
    {
        var pair = new CompositeType(
            [[new("\"a\":"u8.ToArray(), PgType.Text), new("\"b\":"u8.ToArray(), new ArrayType(PgType.Text, ','))]]);
        (PgType Type, byte[] Text)[] samples =
        [
            (new ArrayType(PgType.Text, ','), """[0:1][1:2]={{a,NULL},{"b\"\\",""}}"""u8.ToArray()),
            (pair, """("x ""y"" \\","{a,""b c""}")"""u8.ToArray()),
            (new ArrayType(pair, ','), """{"(a,{b})","(,\"{c,d}\")"}"""u8.ToArray()),
            (new HstoreType(), "\"k\"=>NULL, \"a\\\"b\"=>\"c\""u8.ToArray()),
        ];
        Assert.All(samples, sample => Assert.NotNull(JsonNode.Parse(ToJson(sample.Type, sample.Text))));

        var random = new Random(2);
        var refused = Enumerable.Range(0, 20_000).Count(i =>
        {
            var (type, text) = samples[i % 4];
            return !Mutation.Survives<FormatException>(() => ToJson(type, Mutation.Of(text, random, "{}()\",\\"u8)));
        });

        Assert.InRange(refused, 2_000, 19_000);
    }

    private static byte[] ToJson(PgType type, byte[] text)
    {
        using var bytes = new PooledList<byte>();
        var json = new JsonWriter(bytes, false);
        type.WriteJson(ref json, text);
        json.Flush();
        return bytes.Span.ToArray();
    }
}
