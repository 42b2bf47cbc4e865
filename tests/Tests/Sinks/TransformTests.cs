using CdcService.Sinks;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;
using CdcService.Sinks.Formats.Transforms;
using CdcService.Sinks.Kafka;

namespace CdcService.Tests;

/// <summary>A chain is written as "Type name=value name=value | Type …". The hashes and narrowed numbers are Java's own results.</summary>
[Trait("Suite", "Once")]
public sealed class TransformTests(TransformTests.Source source) : IClassFixture<TransformTests.Source>
{
    private const string Unwrap = "ExtractNewRecordState | ";

    private Change Insert => source.Changes[0];

    private Change Delete => source.Changes[1];

    [Theory]
    [InlineData("ExtractField$Value field=name", "\"orange\"")]
    [InlineData("ReplaceField$Value include=id,name,n exclude=n renames=name:fruit", """{"id":1,"fruit":"orange"}""")]
    [InlineData("Keep id | InsertField$Value topic.field=t static.field=s! static.value=x", """{"id":1,"t":"shop.public.items","s":"x"}""")]
    [InlineData("Keep name,n,total,ok,none | MaskField$Value fields=name,n,total,ok,none",
        """{"name":"","n":0,"total":"AA==","ok":false,"none":null}""")]
    [InlineData("Keep name,total | MaskField$Value fields=name,total replacement=1", """{"name":"1","total":"ZA=="}""")]
    [InlineData("Keep id,n,total,ok,real | Cast$Value spec=id:string,n:int16,total:float64,ok:int8,real:int8",
        """{"id":"1","n":4464,"total":19.9,"ok":1,"real":44}""")]
    [InlineData("ExtractField$Value field=total | Cast$Value spec=string", "\"19.90\"")]
    [InlineData("Keep at | TimestampConverter$Value field=at target.type=string unix.precision=microseconds format=d.MM.yy'T'H:m:ss.SSSX",
        """{"at":"5.01.26T9:30:00.120Z"}""")]
    [InlineData("Keep at | TimestampConverter$Value field=at target.type=Date unix.precision=microseconds", """{"at":20458}""")]
    [InlineData("Keep zoned | TimestampConverter$Value field=zoned target.type=unix format=yyyy-MM-dd'T'HH:mm:ss.SSSXXX",
        """{"zoned":1767605520000}""")]
    [InlineData("Keep tiny | Cast$Value spec=tiny:string", """{"tiny":"1.2E-7"}""")]
    [InlineData("ExtractField$Value field=total", "\"B8Y=\"")]
    [InlineData("Keep unset replace.null.with.default=false", """{"unset":7}""")]
    [InlineData("Keep unset replace.null.with.default=false | TimestampConverter$Value field=unset target.type=Date"
        + " replace.null.with.default=false", """{"unset":null}""")]
    [InlineData("Keep id,name | HeaderFrom$Value fields=name headers=h operation=move", """{"id":1}""")]
    public void A_transform_of_the_value_gives_Connects_result(string chain, string value)
    {
        Assert.Equal(value, Render(Unwrap + chain, Insert).Values[0]);

        // The schema must describe the result, or Avro could not be written from it.
        var avro = new Rendered(Settings(Unwrap + chain), [Insert], new() { Url = "", Keys = RegistryFormat.None });
        var read = AvroReader.ToJson(avro.Registered[0].Schema, avro.Records[0].Value.Span[5..]);
        Assert.Equal(value, Rendered.Text(read));
    }

    [Fact]
    public void Keys_topics_and_headers_follow_the_chain_in_order()
    {
        var rendered = Render(
            @"ByLogicalTableRouter topic.regex=(.*)\.items topic.replacement=$1.all key.field.regex=.*\.(\w+) key.field.replacement=$1"
            + @" | RegexRouter regex=(?<first>\w+)\.public\.(.*) replacement=$2-${first}"
            + " | HeaderFrom$Key fields=id headers=k operation=copy"
            + " | InsertHeader header=a value.literal=b | InsertHeader header=c value.literal=d | DropHeaders headers=a",
            Delete);

        Assert.All(rendered.Records, record => Assert.Equal("all-shop", record.Topic));
        Assert.Equal(Enumerable.Repeat("""{"id":1,"__dbz__physicalTableIdentifier":"items"}""", 2), rendered.Keys);
        Assert.Equal("k=1 c=d", rendered.Headers(1));
        Assert.Equal("""{"name":"orange","n":70000}""", Render(Unwrap + "ValueToKey fields=name,n", Insert).Keys[0]);
        Assert.Equal("orange", Render("ExtractNewRecordState route.by.field=name", Insert).Records[0].Topic);
    }

    [Fact]
    public void A_predicate_chooses_the_records()
    {
        Dictionary<string, string> none = [];

        Assert.Single(Count(new("Filter", none) { WhenIsTombstone = true }), value => value.Contains("\"op\":\"d\""));
        Assert.Equal([""], Count(new("Filter", none) { WhenIsTombstone = true, Negate = true }));
        Assert.Empty(Count(new("Filter", none) { WhenTopicMatches = @".*\.items" }));
        Assert.Equal(2, Count(new("Filter", none) { WhenTopicMatches = "items" }).Count);
        Assert.Equal(2, Count(new("Filter", none) { WhenHasHeader = "x" }).Count);

        List<string> Count(RecordTransform filter) => new Rendered(Rendered.Plain with { Transforms = [filter] }, [Delete]).Values;
    }

    [Theory]
    [InlineData("string", null, "orange", -1008851410, -1471092080)]
    [InlineData("string", null, "é 日本 😀 and more than sixteen bytes é", 397996248, -1269555686)]
    [InlineData("int32", null, "-7", -7, -1990014637)]
    [InlineData("int64", null, "9007199254740993", 2097153, 422728009)]
    [InlineData("boolean", null, "true", 1231, -1891831265)]
    [InlineData("double", null, "0.1", -1507852285, 2122881335)]
    [InlineData("bytes", ConnectSchema.DecimalName, "-12345678901234567890.12", -494185779, 1294521600)]
    public void Hashes_are_Javas(string type, string? name, string text, int hashCode, int murmur)
    {
        var schema = new ConnectSchema(type, name) { Parameters = [("scale", "2")] };
        var value = ConnectValue.Of(schema, json => _ = type == "string" ? json.String(text) : json.Raw(text));

        Assert.Equal((hashCode, murmur), (JavaHashes.HashCode(value), JavaHashes.Murmur(value)));
    }

    [Fact]
    public void PartitionRouting_adds_the_hashes_of_the_fields_that_are_there()
    {
        const string Routing = "PartitionRouting partition.topic.num=100 partition.hash.function=murmur partition.payload.fields=";

        Assert.Equal(65, Render(Routing + "change.id,change.name,change.missing,before.id", Insert).Records[0].Partition);
        Assert.Equal(KafkaRecord.AnyPartition, Render(Routing + "after.none", Insert).Records[0].Partition);
    }

    [Fact]
    public void The_outbox_router_expands_JSON_and_places_more_fields()
    {
        const string Router = "EventRouter route.by.field=name table.field.event.key=n table.field.event.payload=doc ";

        var plain = Render(Router + "table.fields.additional.placement=total:header:sum,id:partition", Insert, Delete);
        var expanded = Render(
            Router + "table.expand.json.payload=true table.field.event.timestamp=at table.fields.additional.placement=ok:envelope:paid",
            Insert);

        var record = Assert.Single(plain.Records);
        Assert.Equal(("outbox.event.orange", "70000", 1), (record.Topic, plain.Keys[0], record.Partition));
        Assert.Equal("cdc.id", record.Headers[0].Name);
        Assert.Equal("id=1 sum=19.90", plain.Headers(0));
        Assert.StartsWith("\"{", plain.Values[0]);
        Assert.Equal("""{"payload":{"a":19.9,"list":[{"x":1,"y":null},{"x":null,"y":"z"}]},"paid":true}""", expanded.Values[0]);
        Assert.Equal(1767605400120, expanded.Records[0].Timestamp);
    }

    [Theory]
    [InlineData("Flatten$Value", "no transform")]
    [InlineData("RegexRouter regex=a", "replacement of RegexRouter is missing")]
    [InlineData("RegexRouter regex=( replacement=a", "not a regular expression")]
    [InlineData("RegexRouter regex=a replacement=$1", "names a group")]
    [InlineData("Filter language=jsr223.groovy", "language of Filter is not supported")]
    [InlineData("Cast$Value spec=a:date", "primitive type")]
    [InlineData("TimestampConverter$Value target.type=string format=EEE", "letters")]
    public void Wrong_settings_are_refused_at_once(string chain, string message) =>
        Assert.Contains(message, Assert.Throws<CdcException>(() => Settings(chain)).Message);

    [Theory]
    [InlineData("ExtractField$Value field=nothing", "\"nothing\"")]
    [InlineData("Cast$Value spec=name:int32", "does not have the form")]
    [InlineData("RegexRouter regex=.* replacement=a/b", "Kafka does not allow")]
    public void A_record_that_does_not_fit_is_refused_for_good_without_its_data(string chain, string message)
    {
        var error = Assert.Throws<SinkException>(() => Render(Unwrap + chain, Insert));

        Assert.Equal(Insert.Position, error.Position);
        Assert.Contains(message, error.Message);
        Assert.DoesNotContain("orange", error.ToString());
    }

    private static DebeziumSettings Settings(string chain)
    {
        var steps = chain.Replace("Keep ", "ReplaceField$Value include=").Split('|', StringSplitOptions.TrimEntries);
        var transforms = steps
            .Select(step => step.Split(' '))
            .Select(words => new RecordTransform(words[0], PropertiesOf(words[1..])));
        return Rendered.Plain with { Transforms = [.. transforms] };

        static Dictionary<string, string> PropertiesOf(string[] words) =>
            words.Select(word => word.Split('=', 2)).ToDictionary(pair => pair[0], pair => pair[1]);
    }

    private static Rendered Render(string chain, params Change[] changes) => new(Settings(chain), changes);

    public sealed class Source : IAsyncLifetime
    {
        public List<Change> Changes { get; private set; } = [];

        public async ValueTask InitializeAsync()
        {
            await using var rig = await Rig.CreateAsync(
                "create table items (id bigint primary key, name text, n int, total numeric(6, 2), ok bool, none text, real float8,"
                + " at timestamp, zoned timestamptz, doc json, tiny numeric(18, 8), unset bigint default 7)");
            Changes = await rig.CaptureAsync(
                """
                insert into items values (1, 'orange', 70000, 19.9, true, null, 300.7, '2026-01-05 09:30:00.12', '2026-01-05 09:30:00.12Z',
                    '{"a": 19.90, "gone": null, "empty": [], "list": [{"x": 1}, {"y": "z"}]}', 0.00000012, null)
                """,
                "delete from items");
        }

        public ValueTask DisposeAsync() => default;
    }
}
