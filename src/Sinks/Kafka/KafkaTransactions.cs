using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>Kafka's transactions, with the position in the first partition of a compacted topic that only this producer writes.</summary>
internal sealed class KafkaTransactions(KafkaProducer producer, KafkaSinkOptions options, string positionTopic) : ITransactionalLog
{
    private static readonly TimeSpan Step = TimeSpan.FromSeconds(1);
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(10);

    private bool _isOpen;

    public async Task<byte[]?> TakeOverAsync(CancellationToken cancellationToken)
    {
        var specification = new TopicSpecification
        {
            Name = positionTopic,
            NumPartitions = 1,
            ReplicationFactor = (short)(options.Replicas ?? -1),
            Configs = new() { ["cleanup.policy"] = "compact", ["segment.bytes"] = "16777216" },
        };
        await producer.Topics.EnsureAsync(specification, cancellationToken);
        await producer.Topics.WaitForAsync(positionTopic, cancellationToken);

        // InitTransactions returns once the earlier producer's last transaction has ended, so the topic has nothing undecided.
        await RepeatAsync(producer.Client.InitTransactions, cancellationToken);
        return await Task.Run(() => ReadLast(cancellationToken), cancellationToken);
    }

    public async Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken)
    {
        producer.Client.BeginTransaction();
        _isOpen = true;
        var positionRecord = position with { Topic = positionTopic, Partition = 0 };
        var delivered = await producer.SendAsync([.. records, positionRecord], cancellationToken);
        await delivered.WaitAsync(cancellationToken);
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

    /// <summary>Repeats a blocking call of the transaction API. Made again after a timeout, such a call resumes where it was.</summary>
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

    /// <summary>
    /// Reads the last committed position. The topic may end in aborted records and transaction markers, so the search
    /// starts further and further back.
    /// </summary>
    private byte[]? ReadLast(CancellationToken cancellationToken)
    {
        var settings = ProducerSettings.ForReading(options);
        settings.AutoOffsetReset = AutoOffsetReset.Earliest;
        using var consumer = new ConsumerBuilder<byte[]?, byte[]?>(settings)
            .SetLogHandler((_, _) => { })
            .Build();
        var partition = new TopicPartition(positionTopic, 0);
        var ends = consumer.QueryWatermarkOffsets(partition, Patience);
        var low = ends.Low.Value;
        var high = ends.High.Value;
        byte[]? last = null;
        for (long back = 64, from = high; last is null && from > low; back *= 16)
        {
            from = Math.Max(low, high - back);
            consumer.Assign(new TopicPartitionOffset(partition, from));
            while (true)
            {
                var record = consumer.Consume(Patience) ?? throw new KafkaException(ErrorCode.Local_TimedOut);
                if (record.IsPartitionEOF)
                    break;
                cancellationToken.ThrowIfCancellationRequested();
                last = record.Message.Value ?? last;
            }
        }

        return last;
    }
}
