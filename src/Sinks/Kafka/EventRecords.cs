using System.Buffers;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Kafka;

/// <summary>Makes one record for each change, keyed by the row's key in JSON, and adds the tombstones that compaction needs.</summary>
internal sealed class EventRecords(ChangeFormat format, TopicNames topics, bool tombstones, NativeEncoder? registry)
{
    // A compacted topic refuses a record without a key.
    private static readonly byte[] TruncateKey = "{}"u8.ToArray();

    private readonly (string, byte[]?)[] _headers =
        format is CloudEventsFormat ? [RecordHeaders.Text("content-type", CloudEventsFormat.ContentType)] : [];

    private readonly bool _bigNumbersAsStrings = JsonFormat.Behind(format).BigNumbersAsStrings;
    private readonly ArrayBufferWriter<byte> _key = new();

    public void Add(Change change, List<KafkaRecord> records)
    {
        var topic = topics.Of(change.Table);
        var key = KeyOf(change);
        if (registry is not null && key is not null)
            key = registry.KeyOf(change, topic, change.Key, key);
        if (tombstones && change.OldKey is { } oldKey)
        {
            var json = Serialize(oldKey);
            records.Add(new(topic, registry?.KeyOf(change, topic, oldKey, json) ?? json, null, RecordHeaders.Of(change, []), change));
        }

        var value = registry?.ValueOf(change, topic) ?? change.Encode(format);
        records.Add(new(topic, key, value, RecordHeaders.Of(change, _headers), change));
        if (tombstones && change.Operation == Operation.Delete && key is not null)
            records.Add(new(topic, key, null, RecordHeaders.Of(change, []), change));
    }

    private byte[]? KeyOf(Change change) => change.Operation switch
    {
        Operation.Truncate => TruncateKey,
        Operation.Ddl => Encoding.UTF8.GetBytes($"{{\"ddl\":\"{change.Position}\"}}"),
        Operation.Message => Encoding.UTF8.GetBytes($"{{\"prefix\":{JsonText.Quote(change.MessagePrefix!)}}}"),
        _ => change.Key is { } key ? Serialize(key) : null,
    };

    private byte[] Serialize(Row key)
    {
        _key.ResetWrittenCount();
        key.WriteJson(_key, _bigNumbersAsStrings);
        return _key.WrittenSpan.ToArray();
    }
}
