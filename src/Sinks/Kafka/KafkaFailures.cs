using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Decides whether a record that Kafka refused is worth another try, and if not, says what to do.</summary>
internal sealed class KafkaFailures(BatchLimit limit)
{
    private const int LongestKeyShown = 200;

    // A refusal stops the producer, and all its other records fail as a result. They are reported as that first refusal.
    private readonly TaskCompletionSource<Exception> _cause = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly bool _recordsAreAlone = limit.SendsRecordsAlone;

    /// <summary>
    /// What is wrong with a delivery report, if anything. librdkafka counts a record as delivered, with no offset, once a later
    /// one is. But a broker takes any first sequence number from a new producer, so the earlier one may never have been written.
    /// </summary>
    public static Error? Of(ErrorCode code, long offset)
    {
        if (code != ErrorCode.NoError)
            return new Error(code);
        if (offset < 0)
            return new Error(ErrorCode.Local_Inconsistent, "a later record was acknowledged ahead of this one, which is sent again");
        return null;
    }

    public static SinkException TooLarge(Change change, string topic, int size, string whose)
    {
        var key = change.Key?.ToString() ?? "none";
        var shownKey = key[..Math.Min(key.Length, LongestKeyShown)];
        var subject = change.Table?.ToString() ?? "a message";
        var message = $"The record for {subject}, key {shownKey}, has {size} bytes, which is over {whose} limit. "
            + $"Raise max.message.bytes of the topic {topic}, and message.max.bytes in the sink's properties.";
        return new SinkException(message) { Position = change.Position };
    }

    /// <summary>Fails a batch's delivery because the report of one of its records is an error.</summary>
    public void Report(BatchDelivery delivery, Error error, SentRecord record)
    {
        if (error.Code is ErrorCode.Local_PurgeQueue or ErrorCode.Local_PurgeInflight || error.IsFatal)
        {
            _ = FailWithCauseAsync(delivery, error);
            return;
        }

        if (!_cause.Task.IsCompleted)
            _cause.TrySetResult(Classify(error, record.Cause, record.Topic, record.Size));
        delivery.Fail(_cause.Task.Result);
    }

    /// <summary>
    /// Waits briefly for the refusal that stopped the producer. Its report may come just after those of the records that
    /// failed because of it.
    /// </summary>
    public async Task<Exception> CauseAsync(Error error)
    {
        await Task.WhenAny(_cause.Task, Task.Delay(TimeSpan.FromMilliseconds(200)));
        return _cause.Task.IsCompleted ? _cause.Task.Result : new KafkaException(error);
    }

    public async Task FailWithCauseAsync(BatchDelivery delivery, Error error) => delivery.Fail(await CauseAsync(error));

    private Exception Classify(Error error, Change change, string topic, int size)
    {
        if (error.Code is not (ErrorCode.MsgSizeTooLarge or ErrorCode.RecordListTooLarge or ErrorCode.InvalidRecord))
            return new KafkaException(new Error(error.Code, $"{error.Reason} (topic {topic})"));
        if (!_recordsAreAlone)
        {
            limit.Lower();
            return new KafkaException(new Error(error.Code, $"{error.Reason} (topic {topic}); sending smaller batches"));
        }

        limit.Reset();
        if (error.Code != ErrorCode.InvalidRecord)
            return TooLarge(change, topic, size, "the broker's");

        var message = $"The broker refuses the record for {change} in the topic {topic} as invalid. "
            + "A compacted topic does that for a table without a key.";
        return new SinkException(message) { Position = change.Position };
    }
}
