using System.Diagnostics;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>How far the present run of copying has come.</summary>
/// <param name="Rows">The rows that have been read so far.</param>
/// <param name="Fraction">The share that is done, from 0 to 1, measured in the tables' pages.</param>
/// <param name="Elapsed">The time since copying began.</param>
/// <param name="TablesLeft">The tables that are not finished. Zero means that copying has ended.</param>
internal sealed record BackfillProgress(long Rows, double Fraction, TimeSpan Elapsed, int TablesLeft)
{
    public override string ToString()
    {
        var noun = Rows == 1 ? "row" : "rows";
        var rowsPerSecond = Rows / Math.Max(Elapsed.TotalSeconds, 0.001);
        var rate = $"{Rows:N0} {noun}, {rowsPerSecond:N0} a second";
        if (TablesLeft == 0)
            return $"{rate}, in {Clock(Elapsed.TotalSeconds)}";

        var timeLeft = Fraction > 0 ? Clock(Elapsed.TotalSeconds * (1 - Fraction) / Fraction) : "?";
        return $"{Fraction * 100:0}%, {rate}, {TablesLeft} table(s) and {timeLeft} left";

        static string Clock(double seconds)
        {
            var whole = (long)seconds;
            return $"{whole / 3600}:{whole / 60 % 60:00}:{whole % 60:00}";
        }
    }
}

/// <summary>Counts what is copied, and reports it until the backfill state has no more jobs.</summary>
internal sealed class BackfillMeter(BackfillState backfillState)
{
    private long _rows;
    private long _addresses;

    public void Add(int rows) => Interlocked.Add(ref _rows, rows);

    /// <summary>Counts the row addresses (<c>ctid</c>) that a scan has passed, from which the share that is done follows.</summary>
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
                    report(Measure(start));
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

                _addresses = 0;
            }
        }
    }

    private BackfillProgress Measure(long start)
    {
        var jobs = backfillState.Unsent()
            .Select(backfill => backfill.Sent)
            .DistinctBy(job => job.Id)
            .ToList();
        var fraction = jobs.Count == 0
            ? 1
            : (double)_addresses / Math.Max(1, _addresses + jobs.Sum(job => job.Remaining()));

        // Zero tables would mean that copying has ended, but the last rows may still be unacknowledged.
        var tablesLeft = Math.Max(1, jobs.Count);
        return new BackfillProgress(_rows, fraction, Stopwatch.GetElapsedTime(start), tablesLeft);
    }
}
