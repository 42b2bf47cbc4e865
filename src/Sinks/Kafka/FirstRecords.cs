namespace CdcService.Sinks.Kafka;

/// <summary>
/// Picks the records that must be delivered before any other goes to their partition. A broker keeps an idempotent producer's
/// requests in order by their sequence numbers, but takes any number from a producer that it does not know in that partition.
/// So if the first request failed, a second one in flight would be written ahead of it.
/// </summary>
internal sealed class FirstRecords(string partitioner, Func<string, int> partitionsOf)
{
    // A broker forgets a producer that has been idle, by default after a day.
    private const long RenewalMilliseconds = 10 * 60 * 1000;

    // For each topic, the partitions that have had no record yet.
    private readonly Dictionary<string, (int Count, HashSet<int> Unused)> _topics = [];
    private long _renewAt;

    /// <summary>Moves each partition's first record out of the list. Returns null if there are none.</summary>
    public List<KafkaRecord>? TakeFrom(List<KafkaRecord> records)
    {
        if (Environment.TickCount64 >= _renewAt)
        {
            _topics.Clear();
            _renewAt = Environment.TickCount64 + RenewalMilliseconds;
        }

        List<KafkaRecord>? firsts = null;
        var kept = 0;
        for (var i = 0; i < records.Count; i++)
        {
            if (IsFirst(records[i]))
                (firsts ??= []).Add(records[i]);
            else if (kept++ != i)
                records[kept - 1] = records[i];
        }

        records.RemoveRange(kept, records.Count - kept);
        return firsts;
    }

    private bool IsFirst(in KafkaRecord record)
    {
        if (!_topics.TryGetValue(record.Topic, out var topic))
        {
            var count = partitionsOf(record.Topic);
            topic = (count, [.. Enumerable.Range(0, count)]);
            _topics[record.Topic] = topic;
        }

        if (topic.Unused.Count == 0)
            return false;
        var partition = record.Partition >= 0 ? record.Partition : Librdkafka.PartitionOf(partitioner, record.Key, topic.Count);
        return partition is { } chosen && topic.Unused.Remove(chosen);
    }
}
