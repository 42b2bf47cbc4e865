using System.Buffers;
using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats.Debezium;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Reads the tables' topics from their start to their end. That gives the whole table only if the topics are compacted,
/// or kept for ever.
/// </summary>
internal sealed class KafkaSinkReader(KafkaSinkOptions options) : ISinkReader
{
    private readonly DebeziumEvents? _debezium = options.Format is DebeziumFormat format ? new DebeziumEvents(format.Settings) : null;

    public bool BigNumbersAsStrings => JsonFormat.Behind(options.Format).BigNumbersAsStrings;

    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var names = new TopicNames(options);
        var readable = new Dictionary<string, Table[]>();
        foreach (var topic in tables.Concat(contents.FormerTables).GroupBy(names.Of))
        {
            Table[] live = [.. topic.Except(contents.FormerTables)];
            Table[] named = live.Length > 0 ? live : [.. topic];
            if (_debezium?.WhyUnreadable(named) is { } why)
                Skip(named, why);
            else
                readable[topic.Key] = named;
        }

        var unfinished = await TopicScan.ReadAsync(options, readable.Keys, AddAtItsPlace, cancellationToken);
        foreach (var topic in unfinished)
            Skip(readable[topic], $"An open transaction hides the end of the topic {topic}. Verify again when that has ended.");

        void Skip(Table[] skipped, string why)
        {
            foreach (var table in skipped.Except(contents.FormerTables))
                contents.Skip(table, why);
        }

        // Once partitions are added to a topic, a key has records in two of them.
        void AddAtItsPlace(ConsumeResult<byte[]?, byte[]?> record)
        {
            contents.SetPlace(record.Partition, TopicScan.IdOf(record));
            Add(record, readable[record.Topic], contents);
        }
    }

    public void WriteRow(Table table, Row row, IBufferWriter<byte> output)
    {
        if (_debezium is null)
            row.WriteJson(output, BigNumbersAsStrings);
        else
            _debezium.WriteRow(table, row, output);
    }

    private void Add(ConsumeResult<byte[]?, byte[]?> record, Table[] tables, SinkContents contents)
    {
        var key = record.Message.Key;
        var value = record.Message.Value;
        if (_debezium is not null)
        {
            var id = record.Message.Headers.TryGetLastBytes("id", out var header) ? Encoding.UTF8.GetString(header) : null;
            contents.AddStoredEvent(() => _debezium.ToEvent(tables, id, key, value), Place, isLogOrdered: false);
        }
        else if (value is not null)
        {
            contents.AddStoredEvent(() => options.Format is CloudEventsFormat ? DataOf(value) : value, Place, isLogOrdered: false);
        }
        else if (tables is [{ Columns.Count: > 0 } table] && key is not null)
        {
            AddTombstone(contents, table, key);
        }

        string Place() => $"The record {record.TopicPartitionOffset}";
    }

    private static byte[] DataOf(byte[] cloudEvent)
    {
        using var document = JsonValues.Parse(cloudEvent);
        return JsonMarshal.GetRawUtf8Value(document.RootElement.GetProperty("data")).ToArray();
    }

    // A tombstone does not name its table. So in a topic that several tables share it is ignored, and only the delete event
    // ahead of it removes the row.
    private static void AddTombstone(SinkContents contents, Table table, byte[] key)
    {
        try
        {
            contents.AddRow(table, JsonValues.TextsOf(JsonElement.Parse(key)), row: default);
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException)
        {
            // No row has such a key.
        }
    }
}
