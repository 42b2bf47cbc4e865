using System.Text;
using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using CloudNative.CloudEvents.SystemTextJson;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class OutboxTests
{
    private const string Trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    private const string Table = "create table outbox (id int primary key, aggregatetype text, aggregateid text not null, "
        + "type text, payload jsonb, tracingspancontext text)";

    [Fact]
    public async Task Rows_and_messages_go_to_topics_by_their_own_fields_with_the_payload_as_it_is()
    {
        await using var rig = await Rig.CreateAsync($"{Table}; {Rig.Items}");
        using var kafka = KafkaCluster.RealOrStandIn();
        var prefix = $"cdc-test-{Guid.NewGuid():N}";
        using var reader = await TopicReader.CreateAsync(kafka, 1, $"{prefix}.Order", $"{prefix}.a-2Fb");
        var outbox = new
        {
            tables = "outbox",
            messagePrefix = "outbox",
            topic = prefix + ".{route}",
            headers = new { eventType = "type" },
        };
        rig.ConfigureProgram(new { type = "kafka", bootstrapServers = kafka.BootstrapServers, tables = "outbox", outbox });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            $$"""
            insert into outbox values (1, 'Order', '7', 'Created', '{"n":1}', e'#note\ntraceparent={{Trace}}\n');
            update outbox set type = 'x'; delete from outbox; insert into items values (1)
            """,
            $$"""
            select pg_logical_emit_message(true, 'cdc.context', '{"traceparent":"{{Trace}}"}'),
                pg_logical_emit_message(true, 'outbox',
                    '{"id":2,"aggregatetype":"Order","aggregateid":"7","type":"Paid","payload":{"n":  2} }')
            """,
            "insert into outbox values (3, 'a/b', '8', null, null); select pg_logical_emit_message(true, 'other', 'x')");

        await rig.Cdc.CatchUpAsync();

        var received = (await reader.ReadToEndAsync())
            .OrderBy(record => record.Headers["id"])
            .Select(record => $"{record.Topic[prefix.Length..]} {record.Key} {record.Value} {record.Headers["id"]} "
                + $"{record.Headers["eventType"]} {record.Headers.GetValueOrDefault("traceparent")}");
        Assert.Equal(
            [$$""".Order 7 {"n": 1} 1 Created {{Trace}}""", $$""".Order 7 {"n":  2} 2 Paid {{Trace}}""", ".a-2Fb 8  3  "],
            received);
    }

    [Fact]
    public async Task The_JSON_converters_encodings_are_matched_and_an_event_without_a_route_is_named()
    {
        await using var rig = await Rig.CreateAsync(Table);
        var changes = await rig.CaptureAsync(
            "insert into outbox values (1, 'Order', '7', 'Created', '{}'), (2, null, '7', 'Created', '{}')",
            "select pg_logical_emit_message(true, 'outbox', '[]')");
        var outbox = new Outbox
        {
            Tables = ["*.*"],
            MessagePrefix = "outbox",
            KeyEncoding = OutboxEncoding.Json,
            PayloadEncoding = OutboxEncoding.JsonSchema,
        };

        var record = Assert.Single(Add(outbox, changes[0]));

        Assert.Equal(
            "outbox.event.Order \"7\" "
                + """{"schema":{"type":"string","optional":true,"name":"io.debezium.data.Json","version":1},"payload":"{}"}""",
            $"{record.Topic} {Encoding.UTF8.GetString(record.Key!)} {Encoding.UTF8.GetString(record.Value.Span)}");
        Assert.All(changes[1..], change => Assert.Equal(change.Position, Assert.Throws<SinkException>(() => Add(outbox, change)).Position));
        outbox.Payload = "body";
        var error = Assert.Throws<SinkException>(() => Add(outbox, changes[0]));
        Assert.Contains("no column \"body\"", error.Message);

        static List<KafkaRecord> Add(Outbox outbox, Change change)
        {
            var records = new List<KafkaRecord>();
            new RecordMaker(new() { BootstrapServers = "", Outbox = outbox }).Add(change, records);
            return records;
        }
    }

    [Fact]
    public async Task The_CloudEvents_SDK_reads_each_kind_of_event()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (0)");
        var changes = await rig.CaptureAsync($$"""
            select pg_logical_emit_message(true, 'cdc.context', '{"traceparent":"{{Trace}}"}');
            insert into items values (1); delete from items where id = 1; truncate items;
            select pg_logical_emit_message(true, e'\n', 'x')
            """);
        var format = new CloudEventsFormat("/cdc/shop", new JsonFormat());

        var events = changes.ConvertAll(change =>
            new JsonEventFormatter().DecodeStructuredModeMessage(change.Encode(format), new(CloudEventsFormat.ContentType), null));

        Assert.Equal(["cdc.read", "cdc.insert", "cdc.delete", "cdc.truncate", "cdc.message"], events.Select(each => each.Type));
        Assert.Equal(changes.Select(change => $"{change.Position}"), events.Select(each => each.Id));
        Assert.Equal(rig.Sink.Lines, events.Select(each => $"{each.Data}"));
        Assert.Equal(
            ("public.items", "/cdc/shop", changes[1].Transaction!.Value.CommittedAt, Trace),
            (events[1].Subject, $"{events[1].Source}", events[1].Time!.Value.UtcDateTime, events[1]["traceparent"]));
    }
}
