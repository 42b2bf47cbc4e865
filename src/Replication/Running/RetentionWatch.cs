using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Running;

/// <summary>Measures the log for the status, and warns while the slot holds so much that the server's disk, or the slot itself, is at risk.</summary>
internal sealed class RetentionWatch(
    SourceDatabase database, SourceOptions source, PipelineState state, PipelineMonitor monitor, ILogger logger)
{
    private const long RepeatMilliseconds = 60_000;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var interval = monitor.IsWatched ? TimeSpan.FromSeconds(Math.Min(1, source.PollInterval.TotalSeconds)) : source.PollInterval;
        for (long quietUntil = 0; ; await Task.Delay(interval, cancellationToken))
        {
            if (await MeasureAsync(cancellationToken) is not { Retained: { } retained } use)
                continue;
            monitor.Measured(use.End, retained);
            foreach (var sink in monitor.Sinks.Values)
                database.Waits.Set(sink, sink.Note() is { State: SinkState.Stalled, LastError: { } stall } ? $"The sink \"{sink.Name}\" is stalled. {stall.Message}" : null);
            if (use.Risk(source.RetainedWalWarningBytes) is not { } risk || Environment.TickCount64 < quietUntil)
                continue;
            logger.WalRetained(source.Slot, retained >> 20, risk, state.LastSaved!.Checkpoints.MinBy(sink => sink.Value.Resume).Key);
            quietUntil = Environment.TickCount64 + RepeatMilliseconds;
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
