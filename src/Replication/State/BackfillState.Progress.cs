namespace CdcService.Replication.State;

/// <summary>How far all the copies together have come. The log, the progress bar and the status all show this one figure.</summary>
/// <param name="Fraction">The share of the tables' pages that the sinks have acknowledged, from 0 to 1.</param>
/// <param name="TablesLeft">The tables that some sink has not acknowledged whole.</param>
/// <param name="FinishedCopies">The copies that have ended since there was last nothing to copy.</param>
/// <param name="FinishedSize">Their row addresses. They are saved so that the figure does not fall back at a restart.</param>
internal sealed record SavedProgress(double Fraction, int TablesLeft, long FinishedCopies, long FinishedSize)
{
    /// <summary>The share that is done of a copy which has not ended, and which must therefore not look complete.</summary>
    public static double FractionOf(double done, double size) => size <= 0 ? 0 : Math.Round(Math.Clamp(done / size, 0, 0.9999), 4);
}

internal sealed partial class BackfillState
{
    private long _finishedCopies;
    private long _finishedSize;

    /// <summary>Removes a backfill whose last rows the sink has acknowledged, and keeps it in the progress of the others.</summary>
    public void Finish(Backfill backfill) => Update(() =>
    {
        var isCurrent = _byTable.GetValueOrDefault(backfill.Sent.Table)?.Contains(backfill) == true;
        if (isCurrent && !backfill.Sent.IsReread())
        {
            _finishedCopies++;
            _finishedSize += backfill.Sent.Size;
        }

        Remove(backfill);
        if (IsIdle)
            ForgetFinished();
    });

    /// <summary>Returns null if there is nothing to copy.</summary>
    public SavedProgress? Progress() => Locked(() =>
    {
        var copies = All.Where(backfill => !backfill.Sent.IsReread()).ToList();

        // A copy that is refused may stay for good, and must not keep the finished ones in the figure of each later backfill.
        if (copies.TrueForAll(copy => copy.LastPause > TimeSpan.Zero))
            ForgetFinished();
        if (copies.Count == 0)
            return null;

        var measured = copies.FindAll(copy => copy.Sent.Left is not null);
        var done = _finishedSize + measured.Sum(copy => copy.Acknowledged.Done());
        var knownSize = _finishedSize + measured.Sum(copy => copy.Sent.Size);

        // A backfill measures a table only shortly before it copies it. Until then the table counts as one of average size.
        var averageSize = (double)knownSize / Math.Max(1, _finishedCopies + measured.Count);
        var size = knownSize + (averageSize * (copies.Count - measured.Count));
        var tablesLeft = copies.DistinctBy(copy => copy.Sent.Table).Count();
        return new SavedProgress(SavedProgress.FractionOf(done, size), tablesLeft, _finishedCopies, _finishedSize);
    });

    private void ForgetFinished()
    {
        _finishedCopies = 0;
        _finishedSize = 0;
    }
}
