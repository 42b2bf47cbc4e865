using System.Diagnostics;

namespace CdcService.Replication.Copying;

/// <summary>Keeps all copying under a number of rows a second. Zero is no limit.</summary>
internal sealed class RateLimit(int rowsPerSecond)
{
    private readonly Stopwatch _clock = Stopwatch.StartNew();
    private TimeSpan _paidUntil;

    public Task PayAsync(int rows, CancellationToken cancellationToken)
    {
        if (rowsPerSecond == 0)
            return Task.CompletedTask;
        lock (_clock)
        {
            var (now, cost) = (_clock.Elapsed, TimeSpan.FromSeconds((double)rows / rowsPerSecond));
            _paidUntil = (_paidUntil > now - cost ? _paidUntil : now - cost) + cost;
            return _paidUntil > now ? Task.Delay(_paidUntil - now, cancellationToken) : Task.CompletedTask;
        }
    }
}
