using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using Confluent.Kafka;

namespace CdcService.Sinks;

/// <summary>Reads the tables' topics from their start to their end. That is the whole table only if they are compacted, or kept for ever.</summary>
internal sealed class KafkaSinkReader(KafkaSinkOptions options) : ISinkReader
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    public bool BigNumbersAsStrings => JsonFormat.Behind(options.Format).BigNumbersAsStrings;

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var settings = ProducerSettings.ForReading(options);
        try
        {
            using var consumer = new ConsumerBuilder<byte[]?, byte[]?>(settings).SetLogHandler((_, _) => { }).Build();
            using var admin = new DependentAdminClientBuilder(consumer.Handle).Build();
            foreach (var topic in tables.GroupBy(new TopicNames(options).Of))
            {
                var found = admin.GetMetadata(topic.Key, Patience).Topics.Single();
                if (found.Error.IsError && found.Error.Code != ErrorCode.UnknownTopicOrPart)
                    throw new KafkaException(found.Error);
                Read(consumer, found, [.. topic], contents, cancellationToken);
            }
        }
        catch (KafkaException e)
        {
            throw new CdcException(CdcErrorKind.Failure, $"Cannot read from Kafka: {e.Error.Reason}. Check that the brokers are up, and that the user may read the topics.", e);
        }

        return Task.CompletedTask;
    }

    private static void Read(IConsumer<byte[]?, byte[]?> consumer, TopicMetadata topic, Table[] tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var ends = topic.Partitions.ToDictionary(
            partition => partition.PartitionId, partition => consumer.QueryWatermarkOffsets(new TopicPartition(topic.Topic, partition.PartitionId), Patience).High.Value);
        consumer.Assign(ends.Keys.Select(partition => new TopicPartitionOffset(topic.Topic, partition, Offset.Beginning)));
        while (ends.Count > 0)
        {
            cancellationToken.ThrowIfCancellationRequested();
            var record = consumer.Consume(Patience) ?? throw new KafkaException(ErrorCode.Local_TimedOut);
            if (record.Topic != topic.Topic || !ends.TryGetValue(record.Partition, out var end))
                continue;
            if (record.IsPartitionEOF || record.Offset >= end)
                ends.Remove(record.Partition);
            else if (record.Message.Value is { } value)
                contents.AddStoredEvent(value, () => $"The record {record.TopicPartitionOffset}", isLogOrdered: false);
            else if (tables is [var table] && record.Message.Key is { } key)
                AddTombstone(contents, table, key);
        }
    }

    // A tombstone names no table. In a topic that tables share, the delete event ahead of it has to do.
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
