using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Snapshots;

/// <summary>Logs the progress of copying: every five seconds for a minute, then every thirty, and once at the end.</summary>
internal sealed class ProgressLog(ILogger logger)
{
    private static readonly TimeSpan Interval = TimeSpan.FromSeconds(5);

    private TimeSpan _next = Interval;

    public void Report(BackfillProgress progress)
    {
        if (progress.TablesLeft == 0)
        {
            logger.Copied(progress.ToString());
            _next = Interval;
        }
        else if (progress.Elapsed >= _next)
        {
            logger.Copying(progress.ToString());
            var pause = progress.Elapsed < 12 * Interval ? Interval : 6 * Interval;
            _next = progress.Elapsed + pause;
        }
    }
}
