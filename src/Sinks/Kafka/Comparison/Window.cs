using CdcService.Replication;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>
/// The changes that both sides have covered. Debezium's topics also get records of changes from before the temporary slot and
/// from after its end. A record that cdc lacks is missing only if it can be shown to lie between the two.
/// </summary>
internal sealed class Window
{
    private readonly Lsn _start;
    private readonly Func<RawRecord, bool>? _isAheadOfEnd;
    private readonly HashSet<long?> _transactions;
    private readonly Dictionary<(string, int), (long First, long Last)> _offsets;
    private readonly long? _firstTime;
    private readonly long? _lastTime;

    /// <param name="start">Where cdc's stream began.</param>
    /// <param name="ours">cdc's records.</param>
    /// <param name="pairs">The records that both sides have.</param>
    /// <param name="isAheadOfEnd">Whether a record was in Kafka when the window ended. Null if cdc's records stop earlier.</param>
    public Window(Lsn start, List<Sample> ours, List<Pair> pairs, Func<RawRecord, bool>? isAheadOfEnd)
    {
        _start = start;
        _isAheadOfEnd = isAheadOfEnd;
        _transactions = [.. ours.Select(sample => (long?)sample.Raw.Xid).Where(xid => xid is not null)];
        var inside = pairs.Where(pair => pair.IsCertain).Select(pair => pair.Theirs.Raw).ToList();
        _offsets = inside
            .GroupBy(record => (record.Topic, record.Partition), record => record.Offset)
            .ToDictionary(offsets => offsets.Key, offsets => (offsets.Min(), offsets.Max()));

        // One task writes all of Debezium's records in commit order, so their times order them across partitions.
        _firstTime = inside.Min(record => (long?)record.Timestamp);
        _lastTime = inside.Max(record => (long?)record.Timestamp);
    }

    public bool Covers(Sample theirs)
    {
        if (_transactions.Contains(theirs.Xid))
            return true;
        var record = theirs.Raw;
        var (first, last) = _offsets.GetValueOrDefault((record.Topic, record.Partition), (long.MaxValue, long.MinValue));
        var isAfterStart = theirs.Lsn >= _start.Value || record.Offset > first || record.Timestamp > _firstTime;
        var isBeforeEnd = _isAheadOfEnd?.Invoke(record) == true || record.Offset < last || record.Timestamp < _lastTime;
        return isAfterStart && isBeforeEnd;
    }
}
