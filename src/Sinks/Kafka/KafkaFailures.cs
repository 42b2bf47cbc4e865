using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>A record whose report is an error. <paramref name="Detail"/> has the broker's own words, if it sent any.</summary>
internal readonly record struct FailedRecord(SentRecord Record, Error Error, string? Detail = null);

/// <summary>Decides whether a record that Kafka refused is worth another try, and if not, says what to do.</summary>
internal sealed class KafkaFailures(KafkaSinkOptions options, string? transactionalId, KafkaLog log)
{
    private const int LongestKeyShown = 200;

    private static readonly TimeSpan CausePatience = TimeSpan.FromMilliseconds(200);

    // A refusal stops the producer, and all its other records fail as a result. They are reported as that first refusal.
    private readonly TaskCompletionSource<Exception> _cause = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly ClusterMemory _memory = options.Memory;
    private readonly int _largestRecord = ProducerSettings.LargestRecord(options);
    private Error? _fatal;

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

    /// <summary>Throws for a record that is known to be refused, which saves sending the records around it twice.</summary>
    public void RequireSendable(in KafkaRecord record)
    {
        if (record.Size > _largestRecord)
            throw TooLarge(SentRecord.Of(record), "the producer's");
        if (record.Key is null && _memory.NeedsKeys(record.Topic))
            throw LacksKey(SentRecord.Of(record));
    }

    /// <summary>Fails the batches that had records in a request that failed.</summary>
    public void Report(List<FailedRecord> request, IEnumerable<BatchDelivery> deliveries)
    {
        var first = request[0];
        var isConsequence = first.Error.Code is ErrorCode.Local_PurgeQueue or ErrorCode.Local_PurgeInflight;
        if (!isConsequence && !_cause.Task.IsCompleted)
            _cause.TrySetResult(Classify(request));
        foreach (var delivery in deliveries)
            _ = FailWithCauseAsync(delivery, first.Error, first.Record.Topic);
    }

    /// <summary>Notes the error that has ended the producer. Its records are only reported as purged.</summary>
    public void NoteFatal(Error error) => _fatal = error;

    /// <summary>
    /// Waits briefly for the refusal that stopped the producer. Its report may come just after those of the records that
    /// failed because of it.
    /// </summary>
    public async Task<Exception> CauseAsync(Error error, string? topic = null)
    {
        if (!_cause.Task.IsCompleted)
            await Task.WhenAny(_cause.Task, Task.Delay(CausePatience));
        if (_cause.Task.IsCompleted)
            return await _cause.Task;
        if (_fatal is { } fatal)
            return Retriable(fatal, topic: null);
        if (log.TransactionFailure is { } logged)
            return Retriable(new Error(KafkaAdvice.CodeIn(logged) ?? error.Code, logged), topic: null);
        return Retriable(error, topic);
    }

    public async Task FailWithCauseAsync(BatchDelivery delivery, Error error, string? topic) =>
        delivery.Fail(await CauseAsync(error, topic));

    /// <summary>A <see cref="SinkException"/> if one record is to blame, and otherwise an error that is retried.</summary>
    public Exception Classify(List<FailedRecord> request)
    {
        // A broker that names the invalid records of a request leaves the others with this code.
        var suspects = request.FindAll(failed => failed.Error.Code != ErrorCode.Local_InvalidDifferentRecord);
        var (record, error, detail) = suspects.Count > 0 ? suspects[0] : request[0];
        var isTooLarge = error.Code is ErrorCode.MsgSizeTooLarge or ErrorCode.RecordListTooLarge;
        var isInvalid = error.Code is ErrorCode.InvalidRecord or ErrorCode.InvalidTimestamp;
        if (!isTooLarge && !isInvalid)
            return Retriable(detail is null ? error : new Error(error.Code, $"{error.Reason}: {detail}"), record.Topic);

        var namesKey = detail?.Contains("without key", StringComparison.OrdinalIgnoreCase) == true;
        var isSingledOut = request.Count == 1 || suspects.Count < request.Count || (namesKey && !record.HasKey);
        if (isTooLarge || !isSingledOut)
            _memory.BatchLimit.Lower(request.Sum(failed => (long)failed.Record.Size));
        if (!isSingledOut)
            return new KafkaException(new Error(error.Code, $"{error.Reason} (topic {record.Topic}); sending smaller batches"));
        if (isTooLarge)
            return RefusedForSize(record, error);

        if (error.Code == ErrorCode.InvalidRecord && !record.HasKey && (namesKey || detail is null))
        {
            _memory.NoteNeedsKeys(record.Topic);
            return LacksKey(record);
        }

        var message = $"The broker refuses the record for {record.Cause} in the topic {record.Topic}: "
            + $"{(detail ?? error.Reason).TrimEnd('.')}. Change the topic's settings.";
        return new SinkException(message) { Position = record.Cause.Position };
    }

    private static SinkException LacksKey(SentRecord record)
    {
        var message = $"The record for {record.Cause} has no key, so the compacted topic {record.Topic} refuses it. "
            + "Give the table a primary key, or the topic cleanup.policy=delete.";
        return new SinkException(message) { Position = record.Cause.Position };
    }

    private Exception RefusedForSize(SentRecord record, Error error)
    {
        // If a record comes back no smaller than it was refused before, markers cannot help it.
        var position = record.Cause.Position;
        if (options.LargeRecords != LargeRecords.Mark || _memory.RefusedSizeOf(position) <= record.Size)
            return TooLarge(record, "the broker's");
        _memory.NoteTooLarge(position, record.Size);
        return new KafkaException(new Error(error.Code, $"{error.Reason} (topic {record.Topic}); sending {record.Cause} with markers"));
    }

    private SinkException TooLarge(SentRecord record, string whose)
    {
        var change = record.Cause;
        var key = change.Key?.ToString() ?? "none";
        var shownKey = key[..Math.Min(key.Length, LongestKeyShown)];
        var subject = change.Table?.ToString() ?? "a message";
        var markers = options.LargeRecords == LargeRecords.Mark ? "Markers do not make it fit." : "Or set \"largeRecords\": \"mark\".";
        var message = $"The record for {subject}, key {shownKey}, has {record.Size} bytes, which is over {whose} limit. "
            + $"Raise max.message.bytes of the topic {record.Topic}, and message.max.bytes in the sink's properties. {markers}";
        return new SinkException(message) { Position = change.Position };
    }

    private KafkaException Retriable(Error error, string? topic)
    {
        // A timeout is only the end of a wait, whose cause is the refusal that librdkafka was retrying.
        var reason = error.Code == ErrorCode.Local_MsgTimedOut && log.Retried is { IsRecent: true } retried
            ? $"{error.Reason}, after: {retried.Explain(transactionalId)}"
            : KafkaAdvice.Explain(error, topic, transactionalId);
        return new KafkaException(new Error(error.Code, reason));
    }
}
