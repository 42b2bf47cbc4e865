namespace CdcService.Replication.Backlogs;

/// <summary>How much WAL the next query decodes. It starts small, and grows while the results are no larger than the limit and come well in time.</summary>
internal sealed class BulkStretch(long largest, TimeSpan patience)
{
    private double _bytes = largest / 16.0;

    public Lsn After(Lsn start) => new(start.Value + (ulong)_bytes + 1);

    public void Learn(BulkPart part)
    {
        var bySize = (double)part.WalBytes * largest / Math.Max(part.Bytes, 1);

        // A query that is slow for reading the log again gains nothing from being smaller, so time only stops the growth.
        var byTime = part.WalBytes * (patience / 2 / part.Elapsed);
        _bytes = Math.Min(Math.Clamp(byTime, _bytes, 2 * _bytes), Math.Min(largest, bySize));
    }
}
