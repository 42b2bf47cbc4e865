using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Running;

/// <summary>
/// Measures the WAL for the status, and warns while the slot holds so much that the server's disk, or the slot itself,
/// is at risk.
/// </summary>
internal sealed class RetentionWatch(
    SourceDatabase database, SourceOptions source, PipelineState state, PipelineMonitor monitor, ILogger logger)
{
    private const long RepeatMilliseconds = 60_000;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var interval = monitor.IsWatched
            ? TimeSpan.FromSeconds(Math.Min(1, source.PollInterval.TotalSeconds))
            : source.PollInterval;
        long quietUntil = 0;
        while (true)
        {
            if (await MeasureAsync(cancellationToken) is { Retained: { } retained } use)
            {
                monitor.Measured(use);
                ReportStalledSinks();
                if (use.Risk(source.RetainedWalWarningBytes) is { } risk && Environment.TickCount64 >= quietUntil)
                {
                    var slowestSink = state.LastSaved!.Checkpoints.MinBy(sink => sink.Value.Resume).Key;
                    logger.WalRetained(source.Slot, megabytes: retained >> 20, risk, slowestSink);
                    quietUntil = Environment.TickCount64 + RepeatMilliseconds;
                }
            }

            await Task.Delay(interval, cancellationToken);
        }
    }

    private void ReportStalledSinks()
    {
        foreach (var sink in monitor.Sinks.Values)
        {
            var wait = sink.Note() is { State: SinkState.Stalled, LastError: { } stall }
                ? $"The sink \"{sink.Name}\" is stalled. {stall.Message}"
                : null;
            database.Waits.Set(sink, wait);
        }
    }

    private async Task<WalUse?> MeasureAsync(CancellationToken cancellationToken)
    {
        try
        {
            return await WalUse.MeasureAsync(database, source.Slot, cancellationToken);
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e))
        {
            return null;
        }
    }
}
