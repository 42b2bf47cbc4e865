using CdcService.Replication.Monitoring;
using CdcService.Replication.Snapshots;
using Microsoft.Extensions.Logging;

namespace CdcService.Telemetry;

/// <summary>Shows a snapshot or backfill on a terminal, and logs its end.</summary>
internal sealed class ProgressBar(StatusLine status, ILogger logger)
{
    private const int Width = 12;

    public void Report(BackfillProgress progress)
    {
        var filled = (int)(progress.Fraction * Width);
        status.Show(progress.TablesLeft > 0 ? $"{new string('█', filled)}{new string('░', Width - filled)} {progress}" : "");
        if (progress.TablesLeft == 0)
            logger.Copied(progress.ToString());
    }
}
