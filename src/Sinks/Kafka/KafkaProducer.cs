using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Sends records in order, and says when they are delivered. After a failure it is of no more use.</summary>
/// <remarks>
/// An idempotent librdkafka sends nothing to a partition that has five or more records in flight, and its thread spins for as
/// long as records that are due wait behind those. So a batch is queued only when the one before it is delivered, under a
/// <c>linger.ms</c> that outlasts the queueing, and is then flushed as a whole.
/// </remarks>
internal sealed class KafkaProducer : IAsyncDisposable
{
    private static readonly TimeSpan QueueFullPause = TimeSpan.FromMilliseconds(5);

    private readonly KafkaAdmin _admin;
    private readonly TopicWatch _watch;
    private readonly FirstRecords? _firstRecords;
    private readonly RecordQueue _queue;
    private readonly KafkaLog _log;

    // Fails every waiting delivery, in two cases. librdkafka would go on trying credentials that were refused, whereas a
    // new producer reads them again. And after a fatal error, a record that was in flight may never get its report.
    private readonly TaskCompletionSource _refused = new(TaskCreationOptions.RunContinuationsAsynchronously);

    // The last batch's delivery, and the end of its flush. The flush ends a little later, or never after a fatal error.
    private Task _delivered = Task.CompletedTask;
    private Task _flushed = Task.CompletedTask;

    public KafkaProducer(KafkaSinkOptions options, string? transactionalId, KafkaLog log)
    {
        var settings = ProducerSettings.Of(options, transactionalId);
        _log = log;
        Client = KafkaClients.Producer(settings, options, log);
        Failures = new KafkaFailures(options, transactionalId, log);
        _admin = new KafkaAdmin(Client.Handle, options, log);
        _watch = new TopicWatch(_admin, options.Memory, log);
        Topics = new TopicCreator(_admin, options, _watch, log);

        // A transaction whose records are written out of order is aborted, so it needs no such care.
        if (transactionalId is null)
            _firstRecords = new FirstRecords(settings.GetValueOrDefault("topic.partitioner", settings["partitioner"]), Topics.PartitionsOf);
        _queue = new RecordQueue(Client.Handle, Failures, new StallWatch(Client.Handle, options, transactionalId, log), OnError);
    }

    public IProducer<byte[]?, byte[]?> Client { get; }

    public KafkaFailures Failures { get; }

    public TopicCreator Topics { get; }

    /// <summary>
    /// Refuses what is known to be refused, and creates the missing topics. All records are checked before any is produced, so
    /// that setting a bad one aside does not send the others twice.
    /// </summary>
    public ValueTask PrepareAsync(List<KafkaRecord> records, CancellationToken cancellationToken)
    {
        foreach (var record in records)
            Failures.RequireSendable(record);
        return Topics.EnsureAsync(records, cancellationToken);
    }

    /// <summary>Returns once the prepared records are queued, with the task of their delivery. It may change the list.</summary>
    public async ValueTask<Task> SendAsync(List<KafkaRecord> records, CancellationToken cancellationToken)
    {
        if (_firstRecords?.TakeFrom(records) is { } firsts)
        {
            var delivered = await QueueAsync(firsts, cancellationToken);
            await delivered.WaitAsync(cancellationToken);
        }

        return records.Count == 0 ? Task.CompletedTask : await QueueAsync(records, cancellationToken);
    }

    public async ValueTask DisposeAsync()
    {
        await _watch.DisposeAsync();
        _queue.Dispose();
        _admin.Dispose();
        Client.Dispose();
    }

    private async ValueTask<Task> QueueAsync(List<KafkaRecord> records, CancellationToken cancellationToken)
    {
        await _delivered.WaitAsync(cancellationToken);
        await _flushed.WaitAsync(cancellationToken);
        var delivery = _queue.Begin(records);
        var next = 0;
        try
        {
            for (; next < records.Count; next++)
            {
                while (!_queue.TryAdd(delivery, next, records[next]))
                {
                    _flushed = _queue.FlushAsync();
                    await Task.Delay(QueueFullPause, cancellationToken);
                }
            }
        }
        catch (KafkaException e)
        {
            // The producer has stopped, and takes no more records. An earlier record's report may say why.
            await Failures.FailWithCauseAsync(delivery, e.Error, records[next].Topic);
            await delivery.Task;
        }

        _flushed = _queue.FlushAsync();
        _delivered = Task.WhenAny(delivery.Task, _refused.Task).Unwrap();
        return _delivered;
    }

    private void OnError(Error error)
    {
        _log.Report(error);
        if (error.Code == ErrorCode.Local_Authentication)
        {
            _refused.TrySetException(new KafkaException(new Error(error.Code, KafkaAdvice.Unreachable(error.Reason))));
        }
        else if (error.IsFatal)
        {
            Failures.NoteFatal(error);
            _ = StopAsync(error);
        }
    }

    private async Task StopAsync(Error error) => _refused.TrySetException(await Failures.CauseAsync(error));
}
