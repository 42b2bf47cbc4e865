using CdcService.Replication;
using Confluent.Kafka;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Kafka;

/// <summary>Sends records in order, and says when they are delivered. After a failure it is of no more use.</summary>
internal sealed class KafkaProducer : IDisposable
{
    private static readonly TimeSpan QueueFullPause = TimeSpan.FromMilliseconds(5);

    private readonly KafkaFailures _failures;
    private readonly int _largestRecord;
    private readonly RecordQueue _queue;

    // Fails every waiting delivery, in two cases. librdkafka would go on trying credentials that were refused, whereas a
    // new producer reads them again. And after a fatal error, a record that was in flight may never get its report.
    private readonly TaskCompletionSource _refused = new(TaskCreationOptions.RunContinuationsAsynchronously);

    public KafkaProducer(KafkaSinkOptions options, ILogger logger)
    {
        _failures = new KafkaFailures(options.BatchLimit);
        _largestRecord = ProducerSettings.LargestRecord(options);
        var log = new KafkaLog(logger);
        try
        {
            Client = new ProducerBuilder<byte[]?, byte[]?>(ProducerSettings.Of(options))
                // Errors are queued only if they have a handler. RecordQueue takes them first.
                .SetErrorHandler((_, _) => { })
                .SetLogHandler((_, message) => log.Report(message))
                .Build();
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The Kafka properties are wrong: {e.Message.TrimEnd('.')}. librdkafka's CONFIGURATION.md lists them.",
                e);
        }

        var admin = new DependentAdminClientBuilder(Client.Handle).Build();
        Topics = new TopicCreator(admin, options, log);
        _queue = new RecordQueue(Client.Handle, _failures, error =>
        {
            log.Report(error);
            if (error.Code == ErrorCode.Local_Authentication)
                _refused.TrySetException(new KafkaException(error));
            else if (error.IsFatal)
                _ = StopAsync(error);
        });
    }

    public IProducer<byte[]?, byte[]?> Client { get; }

    public TopicCreator Topics { get; }

    /// <summary>Returns once the records are queued, with the task of their delivery.</summary>
    public async ValueTask<Task> SendAsync(List<KafkaRecord> records, CancellationToken cancellationToken)
    {
        // All records are checked before any is produced, so that setting a bad one aside does not send the others twice.
        foreach (var record in records)
        {
            if (record.Size > _largestRecord)
                throw KafkaFailures.TooLarge(record.Cause, record.Topic, record.Size, "the producer's");
            await Topics.EnsureAsync(record.Topic, cancellationToken);
        }

        if (records.Count == 0)
            return Task.CompletedTask;
        var delivery = _queue.Begin(records);
        try
        {
            for (var i = 0; i < records.Count; i++)
            {
                while (!_queue.TryAdd(delivery, i, records[i]))
                    await Task.Delay(QueueFullPause, cancellationToken);
            }
        }
        catch (KafkaException e)
        {
            // The producer has stopped, and takes no more records. An earlier record's report may say why.
            await _failures.FailWithCauseAsync(delivery, e.Error);
            await delivery.Task;
        }

        return Task.WhenAny(delivery.Task, _refused.Task).Unwrap();
    }

    public void Dispose()
    {
        _queue.Dispose();
        Topics.Dispose();
        Client.Dispose();
    }

    private async Task StopAsync(Error error) => _refused.TrySetException(await _failures.CauseAsync(error));
}
