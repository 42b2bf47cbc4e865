using System.Collections.Concurrent;
using Confluent.Kafka;
using static CdcService.Sinks.Kafka.Librdkafka;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Puts records in a client's queue, and has a thread that passes their reports to their batches. Dispose it before
/// the client.
/// </summary>
internal sealed class RecordQueue : IDisposable
{
    private readonly nint _client, _events;
    private readonly KafkaFailures _failures;
    private readonly StallWatch _stalls;
    private readonly Action<Error> _onError;
    private readonly Dictionary<string, nint> _topics = [];
    private readonly ConcurrentDictionary<int, BatchDelivery> _deliveries = new();
    private readonly HeaderNames _headerNames = new();
    private readonly Thread _reporter;
    private readonly Flusher _flusher;
    private volatile bool _isClosed;
    private int _lastId;

    public RecordQueue(Handle client, KafkaFailures failures, StallWatch stalls, Action<Error> onError)
    {
        _client = HandleOf(client);
        _failures = failures;
        _stalls = stalls;
        _onError = onError;
        _events = rd_kafka_queue_get_main(_client);
        _reporter = new Thread(Report) { IsBackground = true, Name = "Kafka reports" };
        _reporter.Start();
        _flusher = new Flusher(_client);
    }

    public BatchDelivery Begin(List<KafkaRecord> records)
    {
        var id = ++_lastId;
        var delivery = new BatchDelivery(id, records);
        _deliveries[id] = delivery;
        return delivery;
    }

    /// <summary>Queues a record. Returns false when the queue is full.</summary>
    /// <exception cref="KafkaException">The producer takes no more records.</exception>
    public bool TryAdd(BatchDelivery delivery, int index, in KafkaRecord record)
    {
        ObjectDisposedException.ThrowIf(_isClosed, this);
        if (!_topics.TryGetValue(record.Topic, out var topic))
        {
            topic = rd_kafka_topic_new(_client, record.Topic, 0);
            if (topic == 0)
                throw new KafkaException(ErrorCode.Local_InvalidArg);
            _topics[record.Topic] = topic;
        }

        // The tag comes back in the record's report. Its high half names the batch, and its low half the record.
        var tag = ((long)delivery.Id << 32) | (uint)index;
        if (Produce(_client, topic, record, _headerNames, tag) is not { } error)
            return true;
        if (error.Code == ErrorCode.Local_QueueFull)
            return false;
        throw new KafkaException(error);
    }

    /// <summary>Sends the queued records now. Completes when each has had its report.</summary>
    public Task FlushAsync() => _flusher.FlushAsync();

    public void Dispose()
    {
        if (_isClosed)
            return;
        _flusher.Dispose();
        _isClosed = true;
        rd_kafka_queue_yield(_events);
        _reporter.Join();
        rd_kafka_queue_destroy(_events);
        foreach (var topic in _topics.Values)
            rd_kafka_topic_destroy(topic);
    }

    private void Report()
    {
        while (!_isClosed)
        {
            _stalls.Look(_deliveries);
            var happened = rd_kafka_queue_poll(_events, StallWatch.IntervalMilliseconds);
            if (happened == 0)
                continue;
            if (rd_kafka_event_type(happened) == ErrorEvent)
                _onError(ErrorOf(happened));
            else if (rd_kafka_event_type(happened) == DeliveryEvent)
                Settle(happened);
            rd_kafka_event_destroy(happened);
        }
    }

    /// <summary>One event has the reports of one request, which the broker has taken or refused as a whole.</summary>
    private void Settle(nint reports)
    {
        List<FailedRecord>? failed = null;
        HashSet<BatchDelivery>? spoilt = null;
        BatchDelivery? delivery = null;
        while (TryNextReport(reports, out var report))
        {
            var id = (int)(report.Tag >> 32);
            if (delivery?.Id != id)
                delivery = _deliveries[id];
            if (KafkaFailures.Of(report.Code, report.Offset) is { } error)
            {
                (failed ??= []).Add(new FailedRecord(delivery[(int)report.Tag], error, report.Detail));
                (spoilt ??= []).Add(delivery);
            }
            else if (delivery.Delivered())
            {
                _deliveries.TryRemove(delivery.Id, out _);
            }
        }

        if (failed is not null)
            _failures.Report(failed, spoilt!);
    }
}
