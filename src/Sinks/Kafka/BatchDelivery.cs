using System.Buffers;
using System.Diagnostics;
using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>What an error message needs to know about a record. The record's bytes have been handed to librdkafka by then.</summary>
internal readonly record struct SentRecord(Change Cause, string Topic, int Size, bool HasKey)
{
    public static SentRecord Of(in KafkaRecord record) => new(record.Cause, record.Topic, record.Size, record.Key is not null);
}

/// <summary>A delivery report.</summary>
/// <param name="Tag">What the record was queued with.</param>
/// <param name="Code">Its error, if any.</param>
/// <param name="Offset">Where it was written.</param>
/// <param name="Detail">The broker's own words about the error, if it sent any.</param>
internal readonly record struct RecordReport(long Tag, ErrorCode Code, long Offset, string? Detail);

/// <summary>
/// Counts the delivery reports of one batch, which has at least one record. It succeeds when all reports are in, and
/// fails at the first that is an error.
/// </summary>
internal sealed class BatchDelivery
{
    private readonly TaskCompletionSource _done = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly SentRecord[] _sent;
    private readonly long _begunAt = Stopwatch.GetTimestamp();
    private int _pending;

    public BatchDelivery(int id, List<KafkaRecord> records)
    {
        Id = id;
        _pending = records.Count;
        _sent = ArrayPool<SentRecord>.Shared.Rent(records.Count);
        for (var i = 0; i < records.Count; i++)
            _sent[i] = SentRecord.Of(records[i]);
    }

    public int Id { get; }

    public Task Task => _done.Task;

    public TimeSpan Age => Stopwatch.GetElapsedTime(_begunAt);

    public SentRecord this[int index] => _sent[index];

    /// <summary>
    /// Counts one record as delivered, and returns true if it was the last. Only the thread that receives the reports
    /// may call this.
    /// </summary>
    public bool Delivered()
    {
        if (--_pending > 0)
            return false;
        ArrayPool<SentRecord>.Shared.Return(_sent, clearArray: true);
        _done.TrySetResult();
        return true;
    }

    public void Fail(Exception error) => _done.TrySetException(error);
}
