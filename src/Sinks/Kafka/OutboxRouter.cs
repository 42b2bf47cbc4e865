using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Kafka;

/// <summary>Turns the events that an <see cref="Outbox"/> describes into records.</summary>
internal sealed class OutboxRouter(Outbox outbox)
{
    public const string RoutePlaceholder = "{route}";

    private static readonly DebeziumSettings Connect = new("", "") { UnknownTypes = true };

    private readonly TableFilter _tables = new(outbox.Tables);

    public bool Takes(Change change) => change.Table is { } table
        ? _tables.Matches(table.Schema, table.Name) && change.Operation != Operation.Ddl
        : change.MessagePrefix == outbox.MessagePrefix;

    /// <summary>Adds the record of an outbox event. A row is an event only once: its later update or deletion adds nothing.</summary>
    public void Add(Change change, TopicNames topics, (string, byte[]?)[] moreHeaders, List<KafkaRecord> records)
    {
        if (change.Operation is not (Operation.Insert or Operation.Read or Operation.Message))
            return;
        var fields = change.After is { } row ? FieldsOf(row) : FieldsOf(change);
        var route = Required(outbox.RouteBy).Text;
        if (string.IsNullOrEmpty(route))
            throw Refused(change, $"has no {outbox.RouteBy}, so it has no topic");
        var payload = Required(outbox.Payload);

        List<(string, byte[]?)> headers =
        [
            ("id", Required(outbox.Id).Bytes),
            .. outbox.Headers.Select(header => (header.Key, Required(header.Value).Bytes)),
            ("cdc.id", RecordHeaders.IdOf(change)),
        ];
        if (TraceOf(fields, change) is { } trace && !outbox.Headers.ContainsKey(TraceParent.Name))
            headers.Add(RecordHeaders.Text(TraceParent.Name, trace));

        var isTombstone = outbox.TombstoneOnEmptyPayload && string.IsNullOrWhiteSpace(payload.Text);
        var value = isTombstone ? null : payload.Encode(outbox.PayloadEncoding);
        var topic = topics.OfRoute(outbox.Topic, route, change.Position);
        var key = Required(outbox.Key).Encode(outbox.KeyEncoding);
        records.Add(new KafkaRecord(topic, key, value, [.. headers, .. moreHeaders], change));

        Field Required(string name)
        {
            if (fields.TryGetValue(name, out var field))
                return field;

            // A message may leave a field out.
            if (change.Table is null)
                return new Field(null);

            // A table that lacks the column fails for every row, so the error names no row's position.
            throw new SinkException(
                $"The outbox table {change.Table} has no column \"{name}\". Name the right one in the sink's outbox settings.");
        }
    }

    private static Dictionary<string, Field> FieldsOf(Row row)
    {
        return row.ToDictionary(value => value.Column.Name, value => new Field(BytesOf(value), value));

        static byte[]? BytesOf(Value value)
        {
            if (value.Kind != ValueKind.Present)
                return null;
            return value.Column.DataType.Name == "bytea" ? value.Get<byte[]>() : value.Text.ToArray();
        }
    }

    private static Dictionary<string, Field> FieldsOf(Change message)
    {
        static byte[]? BytesOf(JsonElement value) =>
            value.ValueKind == JsonValueKind.Null ? null : Encoding.UTF8.GetBytes(JsonValues.TextOf(value));

        try
        {
            return JsonElement.Parse(message.MessageContent)
                .EnumerateObject()
                .ToDictionary(member => member.Name, member => new Field(BytesOf(member.Value)));
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException or ArgumentException)
        {
            throw Refused(message, "is not a JSON object with each field once");
        }
    }

    private static string? TraceOf(Dictionary<string, Field> fields, Change change) =>
        TraceParent.Valid(fields.GetValueOrDefault(TraceParent.Name)?.Text)
        ?? TraceParent.Valid(TraceInSpanContext(fields))
        ?? TraceParent.Of(change);

    /// <summary>Reads the trace from Debezium's own column, which holds Java properties, one a line.</summary>
    private static string? TraceInSpanContext(Dictionary<string, Field> fields)
    {
        const string Prefix = "traceparent=";
        var properties = fields.GetValueOrDefault("tracingspancontext")?.Text;
        var lines = properties?.Split('\n', StringSplitOptions.TrimEntries);
        var found = lines?.FirstOrDefault(line => line.StartsWith(Prefix, StringComparison.Ordinal));
        return found?[Prefix.Length..];
    }

    private static SinkException Refused(Change change, string problem)
    {
        var message = $"The outbox event {change} {problem}. "
            + "Correct the application.";
        return new SinkException(message) { Position = change.Position };
    }

    private sealed record Field(byte[]? Bytes, Value? Source = null)
    {
        public string? Text => Bytes is null ? null : Encoding.UTF8.GetString(Bytes);

        public byte[]? Encode(OutboxEncoding encoding)
        {
            if (encoding == OutboxEncoding.Raw)
                return Bytes;
            var column = Source is { } value ? ConnectField.Of(value.Column, 0, Connect) : null;
            var schema = column?.Schema ?? DebeziumSchemas.Text.OrNull;
            var wrapper = schema.Wrapper(encoding == OutboxEncoding.JsonSchema);
            var json = new ConnectJson().Raw(wrapper);
            if (column is null)
                json.String(Text);
            else
                column.Write(Source!.Value, json);
            return json.Raw(wrapper is null ? default : "}"u8).Take();
        }
    }
}
