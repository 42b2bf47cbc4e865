using System.Collections.Concurrent;

namespace CdcService.Replication.Monitoring;

/// <summary>
/// Counts the changes that each sink has acknowledged of each table. It gets the totals that the metrics work out for each
/// batch, so it costs nothing for each row.
/// </summary>
internal sealed class TableCounts(TimeProvider time)
{
    private const int WindowSeconds = 5;
    private const int MostRemembered = 250_000;

    private readonly ConcurrentDictionary<(string Sink, string Table), Count> _counts = new();

    private long Second => time.GetTimestamp() / time.TimestampFrequency;

    /// <summary>Only the sink's own worker may call it.</summary>
    public void Add(string sink, string table, long changes)
    {
        if (!_counts.TryGetValue((sink, table), out var count))
        {
            // The counts need a bound, since a database can create and drop tables without end.
            if (_counts.Count >= MostRemembered)
                _counts.Clear();
            count = _counts.GetOrAdd((sink, table), new Count());
        }

        count.Add(Second, changes);
    }

    /// <summary>Returns how many of a table's changes a sink has acknowledged, and how many a second it did of late.</summary>
    public (long Changes, double PerSecond) Of(string sink, string table) =>
        _counts.TryGetValue((sink, table), out var count) ? (count.Total, count.RateBefore(Second)) : default;

    /// <summary>It has one writer and no lock. At worst a reader misses one second's changes, in one answer.</summary>
    private sealed class Count
    {
        // There is one more bucket than the window has, for the second that is not over yet.
        private readonly (long Second, long Changes)[] _buckets = new (long, long)[WindowSeconds + 1];

        public long Total { get; private set; }

        public void Add(long second, long changes)
        {
            ref var bucket = ref _buckets[second % _buckets.Length];
            if (bucket.Second != second)
                bucket = (second, 0);
            bucket.Changes += changes;
            Total += changes;
        }

        public double RateBefore(long second)
        {
            var changes = 0L;
            foreach (var bucket in _buckets)
            {
                if (second - bucket.Second is >= 1 and <= WindowSeconds)
                    changes += bucket.Changes;
            }

            return (double)changes / WindowSeconds;
        }
    }
}
