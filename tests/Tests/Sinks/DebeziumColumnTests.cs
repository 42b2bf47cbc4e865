using System.Text.Json.Nodes;
using CdcService.Replication.Types;
using CdcService.Sinks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DebeziumColumnTests
{
    private static readonly DebeziumSettings Flat = Rendered.Plain with { Flatten = new() };

    [Fact]
    public async Task Columns_are_excluded_masked_hashed_and_truncated_in_the_value_and_never_in_the_key()
    {
        await using var rig = await Rig.CreateAsync(
            "create table items (id text, ssn text, name text, v1 text, v2 varchar(12), cut text, raw bytea, n numeric(6, 2),"
            + " primary key (id, ssn))");
        var changes = await rig.CaptureAsync(@"insert into items values ('k', 's', null, 'é😀a', 'é😀a', 'abcdef', '\x01020304', null)");
        var settings = Flat with
        {
            ExcludeColumns = [@".*\.SSN"],
            ColumnMappers =
            [
                new() { Columns = ["public.items.(cut|raw)"], Truncate = 3 },
                new() { Columns = ["public.items.(id|name|cut)"], Mask = 4 },
                new() { Columns = [".*v1"], Hash = "SHA-256", Salt = "pepper" },
                new() { Columns = [".*v2"], Hash = "SHA-256", Salt = "pepper", HashVersion = 2 },
                new() { Types = [".*NUMERIC"], SourceType = true },
            ],
        };

        var rendered = new Rendered(settings, changes);
        var fields = JsonNode.Parse(new Rendered(settings with { Schemas = true }, changes).Values[0])!["schema"]!["fields"]!;

        // The hashes are those that Java's MessageDigest and ObjectOutputStream give.
        Assert.Equal("""{"id":"k","ssn":"s"}""", rendered.Keys[0]);
        Assert.Equal(
            """{"id":"****","name":"****","v1":"0c88d8d51fb0e620108fc9e0a3015b1f03bef4f53ea6aab29995b1437e014b71","""
            + """ "v2":"70ac243064ed","cut":"abc","raw":"AQID","n":null}""".Trim(),
            rendered.Values[0]);
        Assert.Equal("""{"masked":"true"}""", fields[0]!["parameters"]!.ToJsonString());
        Assert.Equal("""{"truncateLength":"3"}""", fields[4]!["parameters"]!.ToJsonString());
        Assert.Equal(["2", "6", "NUMERIC", "6", "2", "n"], fields[6]!["parameters"]!.AsObject().Select(each => (string?)each.Value));
    }

    [Fact]
    public async Task Messages_and_updates_that_change_nothing_can_be_left_out()
    {
        await using var rig = await Rig.CreateAsync(
            "create table items (id int default 2, seen int); alter table items replica identity full");
        var changes = await rig.CaptureAsync(
            "insert into items values (1, 1)",
            "update items set seen = 2",
            "update items set id = null",
            "update items set id = 2",
            "select pg_logical_emit_message(true, prefix, '') from unnest(array['a', 'ab', 'cdc.heartbeat']) prefix");
        var settings = Flat with { IncludeColumns = [".*id"], SkipUnchangedUpdates = true, ExcludeMessages = ["a"], Delimiter = "_" };

        var rendered = new Rendered(settings, changes);

        Assert.Equal(["""{"id":1}""", """{"id":2}""", """{"id":2}"""], rendered.Values[..3]);
        Assert.Equal(["""{"prefix":"ab"}""", """{"prefix":"cdc.heartbeat"}"""], rendered.Keys[3..]);
        Assert.Equal(["shop_public_items", "shop.message"], rendered.Records.Select(record => record.Topic).Distinct());
    }

    [Fact]
    public async Task Defaults_are_guessed_as_Debezium_guesses_them_and_a_domain_has_none()
    {
        await using var rig = await Rig.CreateAsync("""
            create domain word as text;
            create table items (who text default current_user, n int default 1 + 2, at timestamptz default current_timestamp + '1 h',
                price numeric(4, 1) default -1.5, w word default 'x', words word[])
            """);
        var changes = await rig.CaptureAsync("insert into items values (null, null, null, null, null, '{a}')");

        Assert.Equal(
            """{"who":"CURRENT_USER","n":null,"at":null,"price":"8Q==","w":null}""",
            new Rendered(Flat with { DomainArrays = false }, changes).Values[0]);
        Assert.EndsWith("""["a"]}""", new Rendered(Flat, changes).Values[0]);
    }

    [Fact]
    public void The_CloudEvents_and_string_converters_write_Debeziums_bytes()
    {
        var settings = Rendered.Plain with
        {
            KeyConverter = ConverterKind.String,
            ValueConverter = ConverterKind.CloudEvents,
            CloudEventsDataSchemas = false,
        };

        var rendered = new Rendered(settings, Synthetic.Inserts(1, 1, "a"));

        var value = JsonNode.Parse(rendered.Values[0])!;
        Assert.Equal("Struct{id=1}", rendered.Keys[0]);
        Assert.Equal("""name:shop;lsn:1;txId:7;sequence:["0","1"]""", (string?)value["id"]);
        Assert.Equal(
            ["/debezium/postgresql/shop", "1970-01-01T00:00:00.000Z", "c", "7", null],
            "source time iodebeziumop iodebeziumtxId iodebeziumtxid".Split(' ').Select(name => (string?)value[name]));
        Assert.Equal("""{"before":null,"after":{"id":1,"note":"a"}}""", value["data"]!.ToJsonString());
    }

    [Theory]
    [InlineData(0, "￥1,234", DecimalMode.Number, "1234.00")]
    [InlineData(0, "￥1,234", DecimalMode.String, "\"1234\"")]
    [InlineData(3, "1.234,565- KD", DecimalMode.Number, "-1234.57")]
    [InlineData(3, "(KD 1,234.565)", DecimalMode.Double, "-1234.565")]
    public void Money_has_the_digits_of_the_servers_locale_and_a_difference_is_reported(
        int digits, string text, DecimalMode mode, string json)
    {
        Column[] columns = [Synthetic.Table().Columns[0], new(1, "m", 790, new("money", -1) { MoneyDigits = digits }, PgType.Text)];
        var changes = Synthetic.Inserts(1, 2, text, new Table(1, "public", "items", default, columns, [columns[0]]));
        var log = new TestLog();

        var rendered = new Rendered(new DebeziumFormat(Flat with { Decimals = mode }) { Logger = log }, changes);

        Assert.Equal($$"""{"id":1,"m":{{json}}}""", rendered.Values[0]);
        Assert.Equal(1, log.Count($"lc_monetary has {digits} digits"));
    }

    [Fact]
    public async Task Structured_times_keep_their_parts_and_the_server_says_how_many_digits_money_has()
    {
        await using var rig = await Rig.CreateAsync("create table items (d date, t timetz(3), z timestamptz, i interval, m money)");
        var changes = await rig.CaptureAsync("insert into items values ('0044-03-15 BC', '24:00-05:30', '-infinity', '-1 day -1.5 s')");

        var value = JsonNode.Parse(new Rendered(Flat with { Times = TimeMode.Structured }, changes).Values[0])!;

        Assert.Equal(
            ["-43 3 15 ", "24 0 0 0 -19800 3", "         NEGATIVE_INFINITY 6", "0 0 -1 0 0 -1 -500000000 6"],
            "d t z i".Split(' ').Select(name => string.Join(' ', value[name]!.AsObject().Select(part => part.Value))));
        Assert.Equal(2, changes[0].Table!.Columns[4].DataType.MoneyDigits);
    }
}
