using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Tracks which partitions have been read to their ends. A reader of committed records is stopped at the first transaction that
/// is open, although committed records may follow that.
/// </summary>
internal sealed class PartitionEnds(Dictionary<TopicPartition, long> ends)
{
    // The sink's own transactions are open for a moment, and another producer's may be for minutes.
    private static readonly TimeSpan TransactionPatience = TimeSpan.FromSeconds(5);

    private readonly HashSet<TopicPartition> _blocked = [];

    public ICollection<TopicPartition> Unread => ends.Keys;

    /// <summary>Notes a record of an unread partition, or that no more follow for now. Returns true for a record before the end.</summary>
    public bool Advance(TopicPartition partition, long offset, bool isAllForNow)
    {
        var end = ends[partition];
        var next = isAllForNow ? offset : offset + 1;
        _blocked.Remove(partition);
        if (next >= end)
            ends.Remove(partition);
        else if (isAllForNow)
            _blocked.Add(partition);
        return !isAllForNow && offset < end;
    }

    /// <summary>Whether all is read, or only open transactions are left and nothing has come for a while.</summary>
    public bool IsOver(TimeSpan sinceProgress) => ends.Count == 0 || (_blocked.Count == ends.Count && sinceProgress > TransactionPatience);
}
