using System.Buffers;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>Turns changes into the records that a sink's options ask for.</summary>
internal sealed class RecordMaker(KafkaSinkOptions options)
{
    // A compacted topic refuses a record without a key.
    private static readonly byte[] TruncateKey = "{}"u8.ToArray();

    private readonly TopicNames _topics = new(options);
    private readonly (string, byte[]?)[] _formatHeaders = HeadersOf(options.Format);
    private readonly ArrayBufferWriter<byte> _key = new();
    private readonly List<DebeziumEvent> _events = [];

    public void Add(Change change, List<KafkaRecord> records)
    {
        var debezium = options.Format as DebeziumFormat;
        AddBoundary(debezium?.BeginOf(change), change, records);
        if (options.Outbox is { } outbox && outbox.Takes(change))
            outbox.Add(change, _topics, debezium is null || change.Table is null ? [] : _formatHeaders, records);
        else if (debezium is not null)
            AddDebezium(change, debezium, records);
        else
            AddEvent(change, records);
        AddBoundary(debezium?.EndOf(change), change, records);
    }

    public static byte[] IdOf(Change change)
    {
        Span<byte> id = stackalloc byte[Position.MaxLength];
        change.Position.TryFormat(id, out var length);
        return id[..length].ToArray();
    }

    private static (string, byte[]?)[] HeadersOf(ChangeFormat format) => format switch
    {
        CloudEventsFormat => [Header("content-type", CloudEventsFormat.ContentType)],
        DebeziumFormat { Settings: { ContextHeaders: true } settings } =>
        [
            Header("__debezium.context.connectorLogicalName", settings.Prefix), Header("__debezium.context.taskId", "0"),
            Header("__debezium.context.connectorName", "postgresql"), Header("__debezium.context.runId", $"{Guid.CreateVersion7()}"),
        ],
        _ => [],
    };

    private static (string, byte[]?) Header(string name, string value) => (name, Encoding.UTF8.GetBytes(value));

    private static (string, byte[]?)[] HeadersOf(Change change, (string, byte[]?)[] more) =>
        TraceParent.Of(change) is { } trace ? [("id", IdOf(change)), Header(TraceParent.Name, trace), .. more] : [("id", IdOf(change)), .. more];

    private void AddDebezium(Change change, DebeziumFormat format, List<KafkaRecord> records)
    {
        _events.Clear();
        format.AddEvents(change, options.Tombstones, _events);
        var context = change.Table is null ? [] : _formatHeaders;
        foreach (var (key, value, headers) in _events)
            records.Add(new(_topics.Of(change.Table), key, value, HeadersOf(change, headers.Length == 0 ? context : [.. headers, .. context]), change));
    }

    private void AddBoundary(DebeziumEvent? boundary, Change change, List<KafkaRecord> records)
    {
        if (boundary is var (key, value, _))
            records.Add(new(_topics.Transactions, key, value, HeadersOf(change, []), change));
    }

    private void AddEvent(Change change, List<KafkaRecord> records)
    {
        var (topic, key) = (_topics.Of(change.Table), KeyOf(change));
        if (options.Tombstones && change.OldKey is { } oldKey)
            records.Add(new(topic, Serialize(oldKey), null, HeadersOf(change, []), change));
        records.Add(new(topic, key, change.Encode(options.Format), HeadersOf(change, _formatHeaders), change));
        if (options.Tombstones && change.Operation == Operation.Delete && key is not null)
            records.Add(new(topic, key, null, HeadersOf(change, []), change));
    }

    private byte[]? KeyOf(Change change) => change.Operation switch
    {
        Operation.Truncate => TruncateKey,
        Operation.Message => Encoding.UTF8.GetBytes($"{{\"prefix\":{JsonText.Quote(change.MessagePrefix!)}}}"),
        _ => change.Key is { } key ? Serialize(key) : null,
    };

    private byte[] Serialize(Row key)
    {
        _key.ResetWrittenCount();
        key.WriteJson(_key, options.Format is JsonFormat { BigNumbersAsStrings: true } or CloudEventsFormat { Data.BigNumbersAsStrings: true });
        return _key.WrittenSpan.ToArray();
    }
}
