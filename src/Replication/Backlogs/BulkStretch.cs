namespace CdcService.Replication.Backlogs;

/// <summary>
/// Decides how much WAL the next query decodes. The stretch starts small, and grows as long as the results are no larger
/// than the limit and arrive well in time.
/// </summary>
internal sealed class BulkStretch(long largest, TimeSpan patience)
{
    private double _bytes = largest / 16.0;

    public Lsn After(Lsn start) => new(start.Value + (ulong)_bytes + 1);

    public void Learn(BulkPart part)
    {
        var bySize = (double)part.WalBytes * largest / Math.Max(part.Bytes, 1);

        // A query that is slow because it reads the WAL again gains nothing from being smaller. So the time that it took
        // can stop the growth, but never shrinks the stretch.
        var byTime = part.WalBytes * (patience / 2 / part.Elapsed);
        var grown = Math.Clamp(byTime, _bytes, 2 * _bytes);
        var limit = Math.Min(largest, bySize);
        _bytes = Math.Min(grown, limit);
    }
}
