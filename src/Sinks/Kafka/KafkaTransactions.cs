using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>Kafka's transactions, with the position in the first partition of a compacted topic that only this producer writes.</summary>
internal sealed class KafkaTransactions(KafkaProducer producer, KafkaSinkOptions options, string positionTopic) : ITransactionalLog
{
    private static readonly TimeSpan Step = TimeSpan.FromSeconds(1), Patience = TimeSpan.FromSeconds(10);

    private bool _isOpen;

    public async Task<byte[]?> TakeOverAsync(CancellationToken cancellationToken)
    {
        await producer.Topics.EnsureAsync(
            new TopicSpecification { Name = positionTopic, NumPartitions = 1, ReplicationFactor = (short)(options.Replicas ?? -1), Configs = new() { ["cleanup.policy"] = "compact", ["segment.bytes"] = "16777216" } },
            cancellationToken);

        await producer.Topics.WaitForAsync(positionTopic, cancellationToken);

        // It returns once the earlier producer's last transaction has ended, so the topic has nothing undecided.
        await RepeatAsync(producer.Client.InitTransactions, cancellationToken);
        return await Task.Run(() => ReadLast(cancellationToken), cancellationToken);
    }

    public async Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken)
    {
        producer.Client.BeginTransaction();
        _isOpen = true;
        await (await producer.SendAsync([.. records, position with { Topic = positionTopic, Partition = 0 }], cancellationToken)).WaitAsync(cancellationToken);
        await RepeatAsync(producer.Client.CommitTransaction, cancellationToken);
        _isOpen = false;
    }

    public void Dispose()
    {
        try
        {
            if (_isOpen)
                producer.Client.AbortTransaction(Step);
        }
        catch (KafkaException)
        {
            // The next producer aborts it, or else the broker does when it times out.
        }
    }

    /// <summary>These calls block, and go on where they were when they are made again after a timeout.</summary>
    private static async Task RepeatAsync(Action<TimeSpan> call, CancellationToken cancellationToken)
    {
        for (var tries = 1; ; tries++)
        {
            try
            {
                await Task.Run(() => call(Step), cancellationToken);
                return;
            }
            catch (KafkaRetriableException) when (tries < 60)
            {
                await Task.Delay(20, cancellationToken);
            }
        }
    }

    /// <summary>The end of the topic may be aborted records and markers, so it looks further and further back.</summary>
    private byte[]? ReadLast(CancellationToken cancellationToken)
    {
        var settings = ProducerSettings.ForReading(options);
        settings.AutoOffsetReset = AutoOffsetReset.Earliest;
        using var consumer = new ConsumerBuilder<byte[]?, byte[]?>(settings).SetLogHandler((_, _) => { }).Build();
        var partition = new TopicPartition(positionTopic, 0);
        var (low, high) = consumer.QueryWatermarkOffsets(partition, Patience) is var ends ? (ends.Low.Value, ends.High.Value) : default;
        byte[]? last = null;
        for (long back = 64, from = high; last is null && from > low; back *= 16)
        {
            consumer.Assign(new TopicPartitionOffset(partition, from = Math.Max(low, high - back)));
            while ((consumer.Consume(Patience) ?? throw new KafkaException(ErrorCode.Local_TimedOut)) is { IsPartitionEOF: false } record)
            {
                cancellationToken.ThrowIfCancellationRequested();
                last = record.Message.Value ?? last;
            }
        }

        return last;
    }
}
