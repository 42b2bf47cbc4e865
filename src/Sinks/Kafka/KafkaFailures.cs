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
    public static Error? Of(ErrorCode code, long offset) =>
        code != ErrorCode.NoError ? new Error(code) : offset < 0 ? new Error(ErrorCode.Local_Inconsistent, "a later record was acknowledged ahead of this one, which is sent again") : null;

    public static SinkException TooLarge(Change change, string topic, int size, string whose)
    {
        var key = change.Key?.ToString() ?? "none";
        return new SinkException(
            $"The record for {change.Table?.ToString() ?? "a message"}, key {key[..Math.Min(key.Length, LongestKeyShown)]}, has {size} bytes, which is over {whose} limit. "
            + $"Raise max.message.bytes of the topic {topic}, and message.max.bytes in the sink's properties.")
        { Position = change.Position };
    }

    /// <summary>Fails a delivery for a record's report.</summary>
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

    /// <summary>The report that names the cause may come just after those of the records that it took down.</summary>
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
        return error.Code != ErrorCode.InvalidRecord
            ? TooLarge(change, topic, size, "the broker's")
            : new SinkException($"The broker refuses the record for {change} in the topic {topic} as invalid. A compacted topic does that for a table without a key.")
            {
                Position = change.Position,
            };
    }
}
