using CdcService.Replication;
using Confluent.Kafka;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks;

/// <summary>Sends records in order, and says when they are delivered. After a failure it is of no more use.</summary>
internal sealed class KafkaProducer : IDisposable
{
    private static readonly TimeSpan QueueFullPause = TimeSpan.FromMilliseconds(5);

    private readonly KafkaFailures _failures;
    private readonly int _largestRecord;

    // librdkafka would go on trying credentials that were refused. A new producer reads them again.
    private readonly TaskCompletionSource _refused = new(TaskCreationOptions.RunContinuationsAsynchronously);

    public KafkaProducer(KafkaSinkOptions options, ILogger logger)
    {
        (_failures, _largestRecord) = (new KafkaFailures(options.BatchLimit), ProducerSettings.LargestRecord(options));
        var log = new KafkaLog(logger);
        try
        {
            Client = new ProducerBuilder<byte[]?, byte[]?>(ProducerSettings.Of(options))
                .SetErrorHandler((_, error) =>
                {
                    log.Report(error);
                    if (error.Code == ErrorCode.Local_Authentication)
                        _refused.TrySetException(new KafkaException(error));
                })
                .SetLogHandler((_, message) => log.Report(message))
                .Build();
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"The Kafka properties are wrong: {e.Message.TrimEnd('.')}. librdkafka's CONFIGURATION.md lists them.", e);
        }

        Topics = new TopicCreator(new DependentAdminClientBuilder(Client.Handle).Build(), options, log);
    }

    public IProducer<byte[]?, byte[]?> Client { get; }

    public TopicCreator Topics { get; }

    /// <summary>Returns once the records are queued, with the task of their delivery.</summary>
    public async ValueTask<Task> SendAsync(List<KafkaRecord> records, CancellationToken cancellationToken)
    {
        // These come before any record is produced, so that setting one aside repeats none of its neighbours.
        foreach (var record in records)
        {
            if (record.Size > _largestRecord)
                throw KafkaFailures.TooLarge(record.Cause, record.Topic, record.Size, "the producer's");
            await Topics.EnsureAsync(record.Topic, cancellationToken);
        }

        var delivery = new BatchDelivery();
        try
        {
            foreach (var record in records)
            {
                delivery.Expect();
                while (!TryProduce(delivery, record))
                    await Task.Delay(QueueFullPause, cancellationToken);
            }
        }
        catch (KafkaException e)
        {
            // The producer has stopped, and takes no more records. An earlier record's report may say why.
            await _failures.FailWithCauseAsync(delivery, e.Error);
            await delivery.Task;
        }

        delivery.Delivered();
        return Task.WhenAny(delivery.Task, _refused.Task).Unwrap();
    }

    public void Dispose()
    {
        // A record's handler is freed only by its report, and a stopped producer has all of them waiting.
        Client.Flush(TimeSpan.FromMilliseconds(300));
        Topics.Dispose();
        Client.Dispose();
    }

    private bool TryProduce(BatchDelivery delivery, KafkaRecord record)
    {
        var (topic, size, change, headers) = (record.Topic, record.Size, record.Cause, new Headers());
        foreach (var (name, value) in record.Headers)
            headers.Add(name, value);
        try
        {
            Client.Produce(topic, new Message<byte[]?, byte[]?> { Key = record.Key, Value = record.Value, Headers = headers }, report =>
            {
                if (KafkaFailures.Of(report.Error, report.Offset) is { } error)
                    _failures.Report(delivery, error, change, topic, size);
                else
                    delivery.Delivered();
            });
            return true;
        }
        catch (KafkaException e) when (e.Error.Code == ErrorCode.Local_QueueFull)
        {
            return false;
        }
    }
}
