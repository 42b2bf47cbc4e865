using System.Diagnostics;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>How far the present run of copying has come.</summary>
/// <param name="Rows">Rows read so far.</param>
/// <param name="Fraction">From 0 to 1, by the tables' pages.</param>
/// <param name="Elapsed">Since it began.</param>
/// <param name="TablesLeft">Zero when it has ended.</param>
internal sealed record BackfillProgress(long Rows, double Fraction, TimeSpan Elapsed, int TablesLeft)
{
    public override string ToString()
    {
        var rate = $"{Rows:N0} {(Rows == 1 ? "row" : "rows")}, {Rows / Math.Max(Elapsed.TotalSeconds, 0.001):N0} a second";
        if (TablesLeft == 0)
            return $"{rate}, in {Clock(Elapsed.TotalSeconds)}";
        return $"{Fraction * 100:0}%, {rate}, {TablesLeft} table(s) and {(Fraction > 0 ? Clock(Elapsed.TotalSeconds * (1 - Fraction) / Fraction) : "?")} left";

        static string Clock(double seconds) => $"{(long)seconds / 3600}:{(long)seconds / 60 % 60:00}:{(long)seconds % 60:00}";
    }
}

/// <summary>Counts what is copied, and reports it until the backfill state has no more jobs.</summary>
internal sealed class BackfillMeter(BackfillState backfillState)
{
    private long _rows;
    private long _addresses;

    public void Add(int rows) => Interlocked.Add(ref _rows, rows);

    public void Passed(long addresses) => Interlocked.Add(ref _addresses, addresses);

    public async Task RunAsync(Action<BackfillProgress> report, CancellationToken cancellationToken)
    {
        while (true)
        {
            await backfillState.Planned.WaitUntilAsync(() => !backfillState.IsIdle, cancellationToken);
            var start = Stopwatch.GetTimestamp();
            try
            {
                while (!backfillState.IsIdle)
                {
                    var jobs = backfillState.Unsent().Select(backfill => backfill.Sent).DistinctBy(job => job.Id).ToList();
                    var fraction = jobs.Count == 0 ? 1 : (double)_addresses / Math.Max(1, _addresses + jobs.Sum(job => job.Remaining()));
                    report(new BackfillProgress(_rows, fraction, Stopwatch.GetElapsedTime(start), Math.Max(1, jobs.Count)));
                    await Task.Delay(TimeSpan.FromMilliseconds(200), cancellationToken);
                }
            }
            finally
            {
                if (backfillState.IsIdle)
                    report(new BackfillProgress(Interlocked.Exchange(ref _rows, 0), 1, Stopwatch.GetElapsedTime(start), 0));
                _addresses = 0;
            }
        }
    }
}
