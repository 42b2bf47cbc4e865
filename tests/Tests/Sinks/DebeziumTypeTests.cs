using System.Text;
using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Tests;

/// <summary>The expected values follow Debezium's source and the records of Debezium 3.7.1.</summary>
public sealed class DebeziumTypeTests
{
    private static readonly DebeziumSettings Plain = new("shop", "db") { Schemas = false, KeySchemas = false };

    public static TheoryData<string> Modes => ["default", "double connect hex", "string iso base64url", "number nano"];

    [Theory]
    [MemberData(nameof(Modes))]
    public async Task Values_are_written_as_Debezium_writes_them(string modes)
    {
        var (settings, cases) = modes switch
        {
            "default" => (Plain, Defaults),
            "double connect hex" => (Plain with
            {
                Decimals = DecimalMode.Double,
                Times = TimeMode.Connect,
                Binary = BinaryMode.Hex,
                HstoreAsMap = true,
                UnknownTypes = true,
            }, (Case[])
            [
                ("numeric(6,2)", "19.9", "19.9"),
                ("numeric", "NaN", "\"NaN\""),
                ("money", "-1234.5", "-1234.5"),
                ("time", "01:02:03.456789", "3723456"),
                ("timestamp", "1969-12-31 23:59:59.9995", "-1"),
                ("bytea", @"\x00ff", "\"00ff\""),
                ("hstore", "a=>1,b=>NULL", """{"a":"1","b":null}"""),
                ("pg_lsn", "0/1", "\"302f31\""),
            ]),
            "string iso base64url" => (Plain with
            {
                Decimals = DecimalMode.String,
                Times = TimeMode.IsoString,
                Binary = BinaryMode.Base64UrlSafe,
                IntervalsAsStrings = true,
            },
            [
                ("numeric(6,2)", "19.9", "\"19.90\""),
                ("numeric", "1.500", "\"1.500\""),
                ("numeric", "-Infinity", "\"NEGATIVE_INFINITY\""),
                ("numeric", "NaN", "\"NAN\""),
                ("money", "0.05", "\"0.05\""),
                ("date", "2018-06-20", "\"2018-06-20Z\""),
                ("date", "0044-03-15 BC", "\"-0043-03-15Z\""),
                ("time", "24:00", "\"00:00:00Z\""),
                ("time", "04:05:06.789", "\"04:05:06.789Z\""),
                ("timestamp", "2018-06-20 15:13:16", "\"2018-06-20T15:13:16Z\""),
                ("timestamp", "infinity", "\"+292278994-08-16T23:00:00Z\""),
                ("bytea", @"\xfbff", "\"-_8=\""),
                ("interval", "1 year 2 mons 3 days 04:05:06.78", "\"P1Y2M3DT4H5M6.78S\""),
                ("interval", "-1 day +00:00:01", "\"P0Y0M-1DT0H0M1S\""),
            ]),
            _ => (Plain with { Decimals = DecimalMode.Number, Times = TimeMode.Nanoseconds },
            [
                ("numeric(6,2)", "19.9", "19.90"),
                ("time", "00:00:01.5", "1500000000"),
                ("timestamp(0)", "1970-01-01 00:00:02", "2000000000"),
                ("timestamp", "infinity", "9223372036854775807"),
            ]),
        };
        var columns = string.Join(", ", cases.Select((each, i) => $"c{i} {each.Type}"));
        var literals = string.Join(", ", cases.Select(each => $"'{each.Literal}'"));
        await using var rig = await Rig.CreateAsync(
            "create extension hstore; create type mood as enum ('sad', 'glad'); create type pair as (a int); "
            + $"create domain price as numeric(5, 1); create table items ({columns})");

        var change = Assert.Single(await rig.CaptureAsync($"insert into items values ({literals})"));

        var after = System.Text.Json.JsonElement.Parse(change.Encode(new DebeziumFormat(settings)).Span).GetProperty("after");
        Assert.Equal(cases.Select(each => $"{each.Type} {each.Json}"), cases.Select((each, i) => $"{each.Type} {Written($"c{i}")}"));

        string Written(string column) => after.TryGetProperty(column, out var value) ? value.GetRawText() : "left out";
    }

    [Fact]
    public async Task Every_awkward_value_gives_valid_JSON_in_every_mode()
    {
        await using var rig = await Rig.CreateAsync(TestDatabase.Script("values.sql"));
        await rig.CatchUpAsync();

        foreach (var mode in Enumerable.Range(0, 6))
        {
            var format = new DebeziumFormat(new("shop", "db")
            {
                Times = (TimeMode)mode,
                Decimals = (DecimalMode)(mode % 4),
                Binary = (BinaryMode)(mode % 4),
                HstoreAsMap = mode > 2,
                IntervalsAsStrings = mode > 2,
                UnknownTypes = true,
            });
            Assert.All(rig.Sink.Changes, change =>
            {
                var after = JsonNode.Parse(change.Encode(format).Span)!["payload"]!["after"]!;
                Assert.Equal(change.Table!.Columns.Count, after.AsObject().Count);
            });
        }

        Assert.NotEmpty(rig.Sink.Changes);
    }

    [Fact]
    public async Task The_schema_has_each_columns_logical_type_default_and_nullability()
    {
        await using var rig = await Rig.CreateAsync("""
            create type mood as enum ('sad', 'glad');
            create table items (
                id serial primary key, total numeric(6, 2) not null default 1.5, at timestamptz default now(),
                m mood default 'glad', tags int[], n int default -1, s text default 'a' || 'b')
            """);

        var change = Assert.Single(await rig.CaptureAsync("insert into items (n) values (null)"));

        var value = JsonNode.Parse(change.Encode(new DebeziumFormat(new("shop", "db"))).Span)!;
        Assert.Equal(
        [
            """{"type":"int32","optional":false,"default":0,"field":"id"}""",
            """{"type":"bytes","optional":false,"name":"org.apache.kafka.connect.data.Decimal","version":1"""
                + ""","parameters":{"scale":"2","connect.decimal.precision":"6"},"default":"AJY=","field":"total"}""",
            """{"type":"string","optional":true,"name":"io.debezium.time.ZonedTimestamp","version":1"""
                + ""","default":"1970-01-01T00:00:00.000000Z","field":"at"}""",
            """{"type":"string","optional":true,"name":"io.debezium.data.Enum","version":1"""
                + ""","parameters":{"allowed":"sad,glad"},"default":"glad","field":"m"}""",
            """{"type":"array","items":{"type":"int32","optional":true},"optional":true,"field":"tags"}""",
            """{"type":"int32","optional":true,"default":-1,"field":"n"}""",
            """{"type":"string","optional":true,"default":"a","field":"s"}""",
        ], value["schema"]!["fields"]![1]!["fields"]!.AsArray().Select(field => field!.ToJsonString()));
        Assert.Equal("shop.public.items.Envelope", (string?)value["schema"]!["name"]);
        Assert.Equal(
            value["schema"]!["fields"]!.AsArray().Select(field => (string?)field!["field"]),
            value["payload"]!.AsObject().Select(member => member.Key));
        Assert.Equal(
            value["schema"]!["fields"]![2]!["fields"]!.AsArray().Select(field => (string?)field!["field"]),
            value["payload"]!["source"]!.AsObject().Select(member => member.Key));

        // The JSON converter puts a column's default in place of NULL, unless it is told not to.
        Assert.Equal(-1, (int?)value["payload"]!["after"]!["n"]);
        Assert.Null(JsonNode.Parse(change.Encode(new DebeziumFormat(Plain with { ReplaceNullWithDefault = false })).Span)!["after"]!["n"]);
    }

    [Fact]
    public void Precise_decimals_and_reals_read_back_as_the_same_numbers()
    {
        var random = new Random(6);
        for (var i = 0; i < 5000; i++)
        {
            var unscaled = random.NextInt64(long.MinValue, long.MaxValue) >> random.Next(64);
            var scale = random.Next(5);
            var real = BitConverter.Int64BitsToDouble(random.NextInt64(0, 0x7FF0L << 48));
            var text = Encoding.UTF8.GetBytes((unscaled / (decimal)Math.Pow(10, scale)).ToString($"F{scale}"));

            var json = ConnectJson.Of(json => ConnectDecimals.Numeric(((30 << 16) | scale) + 4, DecimalMode.Precise).Write(text, json));

            Assert.Equal(new System.Numerics.BigInteger(unscaled).ToByteArray(isBigEndian: true), Convert.FromBase64String(json.Trim('"')));
            Assert.Equal(real, double.Parse(ConnectJson.Of(json => json.Real(real))));
        }
    }

    private static Case[] Defaults =>
    [
        ("bool", "t", "true"),
        ("bit(1)", "1", "true"),
        ("bit(10)", "1000000011", "\"AwI=\""),
        ("varbit", "0", "\"\""),
        ("int2", "-3", "-3"),
        ("int8", "9223372036854775807", "9223372036854775807"),
        ("oid", "7", "7"),
        ("float4", "0.1", "0.1"),
        ("float8", "5", "5.0"),
        ("float8", "1e7", "1.0E7"),
        ("float8", "0.00012", "1.2E-4"),
        ("float8", "0.001", "0.001"),
        ("float8", "-Infinity", "\"-Infinity\""),
        ("numeric(6,2)", "19.9", "\"B8Y=\""),
        ("numeric(6,2)", "-0.01", "\"/w==\""),
        ("numeric(6,2)", "NaN", "null"),
        ("numeric(30,0)", "1e20", "\"BWvHXi1jEAAA\""),
        ("price", "12.8", "\"AIA=\""),
        ("numeric", "1.500", """{"scale":1,"value":"Dw=="}"""),
        ("numeric", "100", """{"scale":0,"value":"ZA=="}"""),
        ("money", "1234.5", "\"AeI6\""),
        ("text", "é\"\n\u001f😀", "\"é\\\"\\n\\u001F\\uD83D\\uDE00\""),
        ("char(3)", "a", "\"a  \""),
        ("jsonb", """{"a":1}""", "\"{\\\"a\\\": 1}\""),
        ("mood", "glad", "\"glad\""),
        ("inet", "::1", "\"::1\""),
        ("int4range", "[1,3]", "\"[1,4)\""),
        ("hstore", "\"a\\\"\"=>1", "\"{\\\"a\\\\\\\"\\\":\\\"1\\\"}\""),
        ("bytea", @"\x00ff", "\"AP8=\""),
        ("date", "2018-06-20", "17702"),
        ("date", "0001-01-01 BC", "-719528"),
        ("date", "infinity", "-2147472692"),
        ("time(3)", "15:13:16.945", "54796945"),
        ("time", "24:00:00", "86400000000"),
        ("timestamp(3)", "2018-06-20 15:13:16.945", "1529507596945"),
        ("timestamp", "2018-06-20 15:13:16.945104", "1529507596945104"),
        ("timestamp", "-infinity", "-9223372036854775808"),
        ("timestamp(3)", "infinity", "9223372036825200000"),
        ("int2vector", "1 2", "[1,2]"),
        ("timestamptz", "2018-06-20 15:13:16.9+02", "\"2018-06-20T13:13:16.900000Z\""),
        ("timestamptz(0)", "12018-06-20 15:13:00+00", "\"+12018-06-20T15:13:00Z\""),
        ("timestamptz", "infinity", "\"infinity\""),
        ("timetz", "00:30:00.25+02", "\"22:30:00.25Z\""),
        ("timetz", "10:00:00-05:30", "\"15:30:00Z\""),
        ("interval", "1 year 2 mons 3 days 04:05:06.78", "37091106780000"),
        ("point", "(1,2)", """{"x":1.0,"y":2.0,"wkb":"AQEAAAAAAAAAAADwPwAAAAAAAABA","srid":null}"""),
        ("line", "{1,2,3}", """{"a":1.0,"b":2.0,"c":3.0}"""),
        ("lseg", "[(0,0),(1,0)]",
            """{"wkb":"AQIAAAACAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAPA/AAAAAAAAAAA=","srid":null,"extensions":{"type":"lseg"}}"""),
        ("int[]", "{1,NULL}", "[1,null]"),
        ("text[]", """{"a b",NULL,"NULL"}""", """["a b",null,"NULL"]"""),
        ("date[]", "{1970-01-02}", "[1]"),
        ("numeric(4,1)[]", "{0.1}", "[\"AQ==\"]"),
        ("int[]", "{}", "[]"),
        ("pair", "(1)", "left out"),
        ("interval[]", "{1 day}", "left out"),
    ];

    private readonly record struct Case(string Type, string Literal, string Json)
    {
        public static implicit operator Case((string, string, string) parts) => new(parts.Item1, parts.Item2, parts.Item3);
    }
}
