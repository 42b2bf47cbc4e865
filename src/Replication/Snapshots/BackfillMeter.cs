using System.Diagnostics;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>How far the present run of copying has come.</summary>
/// <param name="Rows">The rows that have been read so far.</param>
/// <param name="Fraction">See <see cref="SavedProgress.Fraction"/>.</param>
/// <param name="Elapsed">The time since copying began.</param>
/// <param name="TablesLeft">The tables that are not finished. Zero means that copying has ended.</param>
internal sealed record BackfillProgress(long Rows, double Fraction, TimeSpan Elapsed, int TablesLeft)
{
    /// <summary>The share that was done when <see cref="Elapsed"/> began, as by an earlier run.</summary>
    public double FractionAtStart { get; init; }

    public override string ToString()
    {
        var noun = Rows == 1 ? "row" : "rows";
        var rowsPerSecond = Rows / Math.Max(Elapsed.TotalSeconds, 0.001);
        var rate = $"{Rows:N0} {noun}, {rowsPerSecond:N0} a second";
        if (TablesLeft == 0)
            return $"{rate}, in {Clock(Elapsed.TotalSeconds)}";

        var gained = Fraction - FractionAtStart;
        var timeLeft = gained > 0 ? Clock(Elapsed.TotalSeconds * (1 - Fraction) / gained) : "?";
        return $"{Math.Floor(Fraction * 100)}%, {rate}, {TablesLeft} table(s) and {timeLeft} left";

        static string Clock(double seconds)
        {
            var whole = (long)seconds;
            return $"{whole / 3600}:{whole / 60 % 60:00}:{whole % 60:00}";
        }
    }
}

/// <summary>Counts the rows that are read, and reports them with the backfill state's progress until that has no more jobs.</summary>
internal sealed class BackfillMeter(BackfillState backfillState)
{
    private long _rows;

    public void Add(int rows) => Interlocked.Add(ref _rows, rows);

    public async Task RunAsync(Action<BackfillProgress> report, CancellationToken cancellationToken)
    {
        while (true)
        {
            await backfillState.Planned.WaitUntilAsync(() => !backfillState.IsIdle, cancellationToken);
            var start = Stopwatch.GetTimestamp();
            var lowest = 1.0;
            try
            {
                while (backfillState.Progress() is { } progress)
                {
                    lowest = Math.Min(lowest, progress.Fraction);
                    var elapsed = Stopwatch.GetElapsedTime(start);
                    report(new BackfillProgress(_rows, progress.Fraction, elapsed, progress.TablesLeft) { FractionAtStart = lowest });
                    await Task.Delay(TimeSpan.FromMilliseconds(200), cancellationToken);
                }
            }
            finally
            {
                if (backfillState.IsIdle)
                {
                    var rows = Interlocked.Exchange(ref _rows, 0);
                    report(new BackfillProgress(rows, Fraction: 1, Stopwatch.GetElapsedTime(start), TablesLeft: 0));
                }
            }
        }
    }
}
