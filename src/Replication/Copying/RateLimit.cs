using System.Diagnostics;

namespace CdcService.Replication.Copying;

/// <summary>Keeps all copying under a number of rows a second. Zero means no limit.</summary>
internal sealed class RateLimit(int rowsPerSecond)
{
    private readonly Stopwatch _clock = Stopwatch.StartNew();
    private TimeSpan _paidUntil;

    /// <summary>Accounts for rows that were just copied, and waits until the rate is back under the limit.</summary>
    public Task PayAsync(int rows, CancellationToken cancellationToken)
    {
        if (rowsPerSecond == 0)
            return Task.CompletedTask;
        lock (_clock)
        {
            var now = _clock.Elapsed;
            var cost = TimeSpan.FromSeconds((double)rows / rowsPerSecond);

            // Time that has passed unused can pay for these rows, but it is not saved up for later ones.
            var earliestStart = now - cost;
            var start = _paidUntil > earliestStart ? _paidUntil : earliestStart;
            _paidUntil = start + cost;
            return _paidUntil > now ? Task.Delay(_paidUntil - now, cancellationToken) : Task.CompletedTask;
        }
    }
}
