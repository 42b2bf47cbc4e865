using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Kafka;

/// <summary>How an outbox record's key or value is written.</summary>
internal enum OutboxEncoding
{
    /// <summary>Byte for byte, as Connect's string and byte converters do.</summary>
    Raw,

    /// <summary>As Connect's JSON converter does without schemas.</summary>
    Json,

    /// <summary>The same with schemas.</summary>
    JsonSchema,
}

/// <summary>Routes an application's own events, which are rows of an outbox table or logical messages in JSON. The defaults are those of Debezium's router.</summary>
internal sealed record Outbox
{
    public const string RoutePlaceholder = "{route}";

    private static readonly DebeziumSettings Connect = new("", "") { UnknownTypes = true };

    public Func<Table, bool> IsTable { get; init; } = _ => false;

    public string? MessagePrefix { get; init; }

    public string Topic { get; init; } = "outbox.event." + RoutePlaceholder;

    public string RouteBy { get; init; } = "aggregatetype";

    public string Key { get; init; } = "aggregateid";

    public string Id { get; init; } = "id";

    public string Payload { get; init; } = "payload";

    /// <summary>Each header's name and field.</summary>
    public Dictionary<string, string> Headers { get; init; } = [];

    public bool TombstoneOnEmptyPayload { get; init; }

    public OutboxEncoding KeyEncoding { get; init; }

    public OutboxEncoding PayloadEncoding { get; init; }

    public bool Takes(Change change) => change.Table is { } table ? IsTable(table) && change.Operation != Operation.Ddl : change.MessagePrefix == MessagePrefix;

    /// <summary>An outbox row is an event once. Its update, or its deletion after it was written, is none.</summary>
    public void Add(Change change, TopicNames topics, (string, byte[]?)[] moreHeaders, List<KafkaRecord> records)
    {
        if (change.Operation is not (Operation.Insert or Operation.Read or Operation.Message))
            return;
        var fields = change.After is { } row ? FieldsOf(row) : FieldsOf(change);
        var route = Required(RouteBy).Text is { Length: > 0 } name ? name : throw Refused(change, $"has no {RouteBy}, so it has no topic");
        var payload = Required(Payload);
        List<(string, byte[]?)> headers = [("id", Required(Id).Bytes), .. Headers.Select(header => (header.Key, Required(header.Value).Bytes)), ("cdc.id", RecordHeaders.IdOf(change))];
        if (TraceOf(fields, change) is { } trace && !Headers.ContainsKey(TraceParent.Name))
            headers.Add(RecordHeaders.Text(TraceParent.Name, trace));
        var value = TombstoneOnEmptyPayload && string.IsNullOrWhiteSpace(payload.Text) ? null : payload.Encode(PayloadEncoding);
        records.Add(new KafkaRecord(topics.OfRoute(Topic, route, change.Position), Required(Key).Encode(KeyEncoding), value, [.. headers, .. moreHeaders], change));

        // A message may leave a field out. A table that lacks one fails for every row, so no row is to blame.
        Field Required(string name) => fields.GetValueOrDefault(name) ?? (change.Table is null
            ? new Field(null)
            : throw new SinkException($"The outbox table {change.Table} has no column \"{name}\". Name the right one in the sink's outbox settings."));
    }

    private static Dictionary<string, Field> FieldsOf(Row row) => row.ToDictionary(
        value => value.Column.Name, value => new Field(value.Kind != ValueKind.Present ? null : value.Column.DataType.Name == "bytea" ? value.Get<byte[]>() : value.Text.ToArray(), value));

    private static Dictionary<string, Field> FieldsOf(Change message)
    {
        try
        {
            return JsonElement.Parse(message.MessageContent).EnumerateObject().ToDictionary(
                member => member.Name, member => new Field(member.Value.ValueKind == JsonValueKind.Null ? null : Encoding.UTF8.GetBytes(JsonValues.TextOf(member.Value))));
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException or ArgumentException)
        {
            throw Refused(message, "is not a JSON object with each field once");
        }
    }

    /// <summary>Debezium's own column holds Java properties, one a line.</summary>
    private static string? TraceOf(Dictionary<string, Field> fields, Change change) =>
        TraceParent.Valid(fields.GetValueOrDefault(TraceParent.Name)?.Text)
        ?? TraceParent.Valid(fields.GetValueOrDefault("tracingspancontext")?.Text?.Split('\n', StringSplitOptions.TrimEntries).FirstOrDefault(line => line.StartsWith("traceparent=", StringComparison.Ordinal))?[12..])
        ?? TraceParent.Of(change);

    private static SinkException Refused(Change change, string problem) =>
        new($"The outbox event {change} {problem}. Correct the application, and give the sink a deadLetters directory to pass it.") { Position = change.Position };

    private sealed record Field(byte[]? Bytes, Value? Source = null)
    {
        public string? Text => Bytes is null ? null : Encoding.UTF8.GetString(Bytes);

        public byte[]? Encode(OutboxEncoding encoding)
        {
            if (encoding == OutboxEncoding.Raw)
                return Bytes;
            var column = Source is { } value ? ConnectField.Of(value.Column, 0, Connect) : null;
            var wrapper = (column?.Schema ?? DebeziumSchemas.Text.OrNull).Wrapper(encoding == OutboxEncoding.JsonSchema);
            var json = new ConnectJson().Raw(wrapper);
            if (column is null)
                json.String(Text);
            else
                column.Write(Source!.Value, json);
            return json.Raw(wrapper is null ? default : "}"u8).Take();
        }
    }
}
