using System.Text.Json.Nodes;
using CdcService.Configuration;
using CdcService.Import;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ImportTests : IDisposable
{
    private static readonly Dictionary<string, string> Common = new()
    {
        ["connector.class"] = "io.debezium.connector.postgresql.PostgresConnector",
        ["database.hostname"] = "db",
        ["database.user"] = "o'neil",
        ["database.password"] = "hunter2",
        ["database.dbname"] = "shop",
        ["topic.prefix"] = "shop",
        ["plugin.name"] = "pgoutput",
        ["table.include.list"] = @"public.orders, inventory\..*,public\.(a|B)",
        ["decimal.handling.mode"] = "string",
        ["heartbeat.interval.ms"] = "5000",
        ["made.up"] = "hunter2",
    };

    private readonly TempDirectory _directory = new();

    public void Dispose() => _directory.Dispose();

    [Theory]
    [InlineData("bare")]
    [InlineData("wrapped")]
    [InlineData("properties")]
    [InlineData("server")]
    public void Each_kind_of_file_gives_the_same_configuration_and_each_property_is_reported(string kind)
    {
        var prefix = kind == "server" ? "debezium.source." : "";
        var (config, report) = Import(kind switch
        {
            "bare" => System.Text.Json.JsonSerializer.Serialize(Common),
            "wrapped" => System.Text.Json.JsonSerializer.Serialize(new { name = "x", config = Common }),
            _ => "# note\r\n! note\r\n" + string.Concat(Common.Select(each => $"{prefix}{each.Key} : {Escape(each.Value)}\r\n")),
        });

        Assert.Equal(
            JsonNode.Parse("""
            { "source": { "connection": "host=db dbname=shop user='o\\'neil'", "slot": "debezium",
                          "publication": "dbz_publication", "tables": ["*.*"], "snapshot": "never" },
              "sinks": [{ "name": "kafka", "type": "kafka", "bootstrapServers": "localhost:9092",
                          "tables": ["public.orders", "inventory.*", "/public\\.(a|B)/"], "messages": ["*"],
                          "format": "debezium",
                          "debezium": { "prefix": "shop", "schemas": true, "keySchemas": true, "decimals": "string" } }] }
            """)!.ToJsonString(),
            config.ToJsonString());
        Assert.All(Common.Keys, key => Assert.Contains($"  {prefix}{key}: ", report));
        Assert.Contains($"unsupported  {prefix}made.up", report);
        Assert.Contains($"not needed   {prefix}heartbeat.interval.ms", report);
        Assert.DoesNotContain("hunter2", report);

        static string Escape(string value) => value.Replace(@"\", @"\\").Replace(",", ",\\\r\n    ").Replace("shop", @"sh\u006fp");
    }

    [Theory]
    [InlineData(
        "transforms=u\ntransforms.u.type=io.debezium.transforms.ExtractNewRecordState\n"
            + "transforms.u.delete.handling.mode=rewrite\ntransforms.u.add.fields=op,source.ts_ms",
        "\"flatten\":{\"deletes\":\"rewrite\",\"fields\":[\"op\",\"source.ts_ms\"]}")]
    [InlineData(
        "transforms=o\ntransforms.o.type=io.debezium.transforms.outbox.EventRouter\n"
            + "transforms.o.route.topic.replacement=${routedByValue}.events\n"
            + "key.converter=org.apache.kafka.connect.storage.StringConverter\n"
            + "value.converter.schemas.enable=false\ntransforms.o.table.fields.additional.placement=type:header:eventType",
        "\"topic\":\"{route}.events\",\"headers\":{\"eventType\":\"type\"},\"keyEncoding\":\"raw\",\"payloadEncoding\":\"json\"")]
    [InlineData(
        "transforms=r\ntransforms.r.type=org.apache.kafka.connect.transforms.RegexRouter\n"
            + "transforms.r.regex=p.public.(.*)\ntransforms.r.replacement=$1",
        "\"rename\":[{\"pattern\":\"p.public.(.*)\",\"to\":\"$1\"}]")]
    [InlineData(
        "column.exclude.list=public.users.ssn\ncolumn.mask.with.3.chars=public.users.pin",
        "\"rules\":[{\"tables\":[\"public.users\"],\"excludeColumns\":[\"ssn\"],\"mask\":{\"pin\":{\"constant\":\"***\"}}}]")]
    [InlineData(
        "skipped.operations=d\ntime.precision.mode=adaptive_time_microseconds\nmessage.key.columns=public.t:b,a",
        "\"excludeOperations\":[\"delete\"],\"debezium\":{\"truncates\":true")]
    [InlineData(
        "topic.creation.default.partitions=6\ntopic.creation.default.replication.factor=-1\n"
            + "topic.creation.default.cleanup.policy=compact",
        "\"topics\":{\"partitions\":6,\"settings\":{\"cleanup.policy\":\"compact\"}}")]
    [InlineData(
        "debezium.sink.kafka.producer.bootstrap.servers=k:9092\ndebezium.format.value=json\n"
            + "debezium.format.schemas.enable=false\nschema.exclude.list=audit",
        "\"bootstrapServers\":\"k:9092\",\"tables\":[\"*.*\",\"!audit.*\"]")]
    public void What_has_an_equal_is_mapped_to_it(string properties, string expected)
    {
        var (config, report) = Import($"database.hostname=h\ndatabase.dbname=d\ntopic.prefix=p\nplugin.name=pgoutput\n{properties}");

        Assert.Contains(expected, config.ToJsonString());
        Assert.EndsWith("Every property is accounted for.", report);
    }

    [Theory]
    [InlineData("", "the default is decoderbufs")]
    [InlineData("value.converter=io.confluent.connect.avro.AvroConverter", "unsupported  value.converter")]
    [InlineData("time.precision.mode=structured", "unsupported  time.precision.mode")]
    [InlineData("column.exclude.list=.*secret", "WILL BE SENT")]
    [InlineData("transforms=x\ntransforms.x.type=com.example.Mine\ntransforms.x.level=1", "unsupported  transforms.x.level")]
    public void What_has_none_is_said_to_be_unsupported(string properties, string expected) =>
        Assert.Contains(expected, Import($"database.hostname=h\ndatabase.dbname=d\ntopic.prefix=p\n{properties}").Report);

    [Theory]
    [InlineData(
        "connector.class=io.debezium.connector.mysql.MySqlConnector",
        "is not the configuration of Debezium's PostgreSQL connector")]
    [InlineData("database.hostname=h\ndatabase.dbname=d", "no topic.prefix")]
    [InlineData("{ \"config\": ", "is not valid JSON")]
    public void A_file_that_is_no_such_connector_is_refused(string text, string expected) =>
        Assert.Contains(expected, Assert.Throws<CdcException>(() => Import(text)).Message);

    [Fact]
    public async Task The_imported_configuration_goes_on_from_Debeziums_slot_with_no_snapshot()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; create table other (id int primary key); insert into items values (1); "
            + "create publication dbz_publication for all tables");
        await rig.Db.ExecuteAsync(
            $"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput')",
            "insert into items values (2); insert into other values (1)",
            "delete from items where id = 1");
        using var kafka = KafkaCluster.RealOrStandIn();
        var prefix = $"cdc-test-{Guid.NewGuid():N}";
        using var reader = await TopicReader.CreateAsync(kafka, 1, $"{prefix}.public.items", $"{prefix}.public.other");
        await File.WriteAllTextAsync(
            rig.Cdc.Directory["connector.properties"],
            $"database.hostname=127.0.0.1\ndatabase.port={rig.Server.Port}\ndatabase.user=postgres\n"
            + $"database.dbname={rig.Db.Name}\ntopic.prefix={prefix}\nslot.name={rig.Slot}\n"
            + "plugin.name=pgoutput\ntable.include.list=PUBLIC.ITEMS");

        var imported = await rig.Cdc.RunAsync("import", "debezium", "connector.properties", "--bootstrap-servers", kafka.BootstrapServers);
        rig.Cdc.Configure(imported.Output);
        await rig.Cdc.CatchUpAsync();

        var records = await reader.ReadToEndAsync();
        Assert.Equal(
            ["2 c", "1 d", "1 "],
            records.Select(record => $"{Payload(record.Key!)!["id"]} {Payload(record.Value ?? "{}")?["op"]}"));

        static JsonNode? Payload(string json) => JsonNode.Parse(json)!["payload"];
    }

    private (JsonNode Config, string Report) Import(string text)
    {
        File.WriteAllText(_directory["connector"], text);
        var connector = Connector.Read(_directory["connector"]);
        File.WriteAllText(_directory["cdc.json"], DebeziumImport.ToConfig(connector, brokers: null));
        ConfigFile.Load(_directory["cdc.json"], new TestLog());
        return (JsonNode.Parse(File.ReadAllText(_directory["cdc.json"]))!, string.Join('\n', connector.Report()));
    }
}
