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
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    private readonly DebeziumEvents? _debezium = options.Format is DebeziumFormat format ? new DebeziumEvents(format.Settings) : null;

    public bool BigNumbersAsStrings => JsonFormat.Behind(options.Format).BigNumbersAsStrings;

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var settings = ProducerSettings.ForReading(options);
        try
        {
            using var consumer = new ConsumerBuilder<byte[]?, byte[]?>(settings)
                .SetLogHandler((_, _) => { })
                .Build();
            using var admin = new DependentAdminClientBuilder(consumer.Handle).Build();
            var tablesByTopic = tables
                .Concat(contents.FormerTables)
                .GroupBy(table => new TopicNames(options).Of(table));
            foreach (var topic in tablesByTopic)
            {
                var found = admin.GetMetadata(topic.Key, Patience).Topics.Single();
                if (found.Error.IsError && found.Error.Code != ErrorCode.UnknownTopicOrPart)
                    throw new KafkaException(found.Error);
                Table[] live = [.. topic.Except(contents.FormerTables)];
                Table[] named = live.Length > 0 ? live : [.. topic];
                if (_debezium?.WhyUnreadable(named) is { } why)
                    Array.ForEach(live, table => contents.Skip(table, why));
                else
                    Read(consumer, found, named, contents, cancellationToken);
            }
        }
        catch (KafkaException e)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"Cannot read from Kafka: {e.Error.Reason}. Check that the brokers are up, and that the user may read the topics.",
                e);
        }

        return Task.CompletedTask;
    }

    public void WriteRow(Table table, Row row, IBufferWriter<byte> output)
    {
        if (_debezium is null)
            row.WriteJson(output, BigNumbersAsStrings);
        else
            _debezium.WriteRow(table, row, output);
    }

    private void Read(
        IConsumer<byte[]?, byte[]?> consumer,
        TopicMetadata topic,
        Table[] tables,
        SinkContents contents,
        CancellationToken cancellationToken)
    {
        long EndOf(PartitionMetadata partition) =>
            consumer.QueryWatermarkOffsets(new TopicPartition(topic.Topic, partition.PartitionId), Patience).High.Value;

        var ends = topic.Partitions.ToDictionary(partition => partition.PartitionId, EndOf);
        consumer.Assign(ends.Keys.Select(partition => new TopicPartitionOffset(topic.Topic, partition, Offset.Beginning)));
        while (ends.Count > 0)
        {
            cancellationToken.ThrowIfCancellationRequested();
            var record = consumer.Consume(Patience) ?? throw new KafkaException(ErrorCode.Local_TimedOut);
            if (record.Topic != topic.Topic || !ends.TryGetValue(record.Partition, out var end))
                continue;
            if (record.IsPartitionEOF || record.Offset >= end)
                ends.Remove(record.Partition);
            else
                Add(record, tables, contents);
        }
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
