using System.Buffers;
using System.Text;
using CdcService.Replication;
using Confluent.Kafka;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks;

/// <summary>
/// Produces one record a change, keyed by the row's key, with the event's id in the header <c>id</c>. A batch is
/// acknowledged when all in-sync replicas have its records; meanwhile the next batches are produced.
/// </summary>
public sealed class KafkaSink : ISink
{
    private static readonly TimeSpan QueueFullPause = TimeSpan.FromMilliseconds(5);

    // A compacted topic refuses a record without a key.
    private static readonly byte[] TruncateKey = "{}"u8.ToArray();

    private readonly KafkaSinkOptions _options;
    private readonly TopicNames _topics;
    private readonly KafkaFailures _failures;
    private readonly IProducer<byte[]?, byte[]?> _producer;
    private readonly int _largestRecord;
    private readonly ArrayBufferWriter<byte> _key = new();

    /// <summary>Makes the producer, which connects in the background.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public KafkaSink(KafkaSinkOptions options, ILogger? logger = null)
    {
        _options = options;
        _topics = new TopicNames(options.Topic, options.MessageTopic);
        _failures = new KafkaFailures(options.BatchLimit);
        var log = new KafkaLog(logger ?? NullLogger.Instance);
        try
        {
            _producer = new ProducerBuilder<byte[]?, byte[]?>(ProducerSettings.Of(options))
                .SetErrorHandler((_, error) => log.Report(error))
                .SetLogHandler((_, message) => log.Report(message))
                .Build();
            _largestRecord = ProducerSettings.LargestRecord(options);
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"The Kafka properties are wrong: {e.Message.TrimEnd('.')}. librdkafka's CONFIGURATION.md lists them.", e);
        }
    }

    /// <inheritdoc/>
    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        RequireSizes(batch);
        var delivery = new BatchDelivery();
        try
        {
            for (var i = 0; i < batch.Count; i++)
            {
                var change = batch[i];
                var key = KeyOf(change);
                if (_options.Tombstones && change.OldKey is { } oldKey)
                    await ProduceAsync(delivery, change, Serialize(oldKey), null, cancellationToken);
                await ProduceAsync(delivery, change, key, change.Encode(_options.Format).ToArray(), cancellationToken);
                if (_options.Tombstones && change.Operation == Operation.Delete && key is not null)
                    await ProduceAsync(delivery, change, key, null, cancellationToken);
            }
        }
        catch (KafkaException e)
        {
            // The producer has stopped, and takes no more records. An earlier record's report may say why.
            await _failures.FailWithCauseAsync(delivery, e.Error);
            await delivery.Task;
        }

        delivery.Delivered();
        return Acknowledgement.When(delivery.Task);
    }

    /// <summary>Drops what is not yet delivered. The pipeline sends it again to the next producer.</summary>
    public ValueTask DisposeAsync()
    {
        // A record's handler is freed only by its report, and a stopped producer has all of them waiting.
        _producer.Flush(TimeSpan.FromMilliseconds(300));
        _producer.Dispose();
        return default;
    }

    /// <summary>It comes before any of the batch is produced, so that setting a record aside repeats none of its neighbours.</summary>
    private void RequireSizes(ChangeBatch batch)
    {
        for (var i = 0; i < batch.Count; i++)
        {
            // A key is never longer than its event.
            var length = batch[i].Encode(_options.Format).Length;
            if (length > _largestRecord / 2 && length + (KeyOf(batch[i])?.Length ?? 0) is var size && size > _largestRecord)
                throw KafkaFailures.TooLarge(batch[i], _topics.Of(batch[i].Table), size, "the producer's");
        }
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
        key.WriteJson(_key, _options.Format is JsonFormat { BigNumbersAsStrings: true });
        return _key.WrittenSpan.ToArray();
    }

    private async ValueTask ProduceAsync(BatchDelivery delivery, Change change, byte[]? key, byte[]? value, CancellationToken cancellationToken)
    {
        var topic = _topics.Of(change.Table);
        var size = (key?.Length ?? 0) + (value?.Length ?? 0);
        var message = new Message<byte[]?, byte[]?> { Key = key, Value = value, Headers = [new Header("id", IdOf(change))] };
        delivery.Expect();
        while (true)
        {
            try
            {
                _producer.Produce(topic, message, report =>
                {
                    if (report.Error.IsError)
                        _failures.Report(delivery, report.Error, change, topic, size);
                    else
                        delivery.Delivered();
                });
                return;
            }
            catch (KafkaException e) when (e.Error.Code == ErrorCode.Local_QueueFull)
            {
                await Task.Delay(QueueFullPause, cancellationToken);
            }
        }
    }

    private static byte[] IdOf(Change change)
    {
        Span<byte> id = stackalloc byte[Position.MaxLength];
        change.Position.TryFormat(id, out var length);
        return id[..length].ToArray();
    }
}
