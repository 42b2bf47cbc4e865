using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Reads position topics, which fences no producer.</summary>
internal sealed class PositionReader : IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(10);

    private readonly IConsumer<byte[]?, byte[]?> _consumer;

    public PositionReader(KafkaSinkOptions options, KafkaLog log)
    {
        _consumer = KafkaClients.Consumer(options, log);
        Admin = new KafkaAdmin(_consumer.Handle, options, log);
    }

    public KafkaAdmin Admin { get; }

    /// <summary>
    /// Reads the last committed position that is wanted. The topic may end in aborted records and transaction markers, so the
    /// search starts further and further back. An empty topic is read too, so that a missing right shows before the first write.
    /// </summary>
    public byte[]? ReadLast(string topic, Func<byte[], bool> isWanted, CancellationToken cancellationToken)
    {
        try
        {
            var partition = new TopicPartition(topic, 0);
            var ends = _consumer.QueryWatermarkOffsets(partition, Patience);
            for (var back = 64L; ; back *= 16)
            {
                var from = Math.Max(ends.Low.Value, ends.High.Value - back);
                var last = ReadFrom(new TopicPartitionOffset(partition, from), isWanted, cancellationToken);
                if (last is not null || from == ends.Low.Value)
                    return last;
            }
        }
        catch (KafkaException e)
        {
            var fix = e.Error.Code == ErrorCode.TopicAuthorizationFailed ? "Grant the user Read on it" : "Check that its leader is up";
            throw new KafkaException(new Error(e.Error.Code, $"Cannot read the position topic {topic}: {e.Error.Reason}. {fix}"));
        }
    }

    public void Dispose()
    {
        Admin.Dispose();
        _consumer.Dispose();
    }

    private byte[]? ReadFrom(TopicPartitionOffset start, Func<byte[], bool> isWanted, CancellationToken cancellationToken)
    {
        _consumer.Assign(start);
        byte[]? last = null;
        while (true)
        {
            cancellationToken.ThrowIfCancellationRequested();
            var record = _consumer.Next(Patience) ?? throw new KafkaException(ErrorCode.Local_TimedOut);
            if (record.Topic != start.Topic)
                continue;
            if (record.IsPartitionEOF)
                return last;
            if (record.Message.Value is { } value && isWanted(value))
                last = value;
        }
    }
}
