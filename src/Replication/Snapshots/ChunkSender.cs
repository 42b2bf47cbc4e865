using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>Hands copied rows to the sinks, and moves their backfill jobs on once the rows are acknowledged.</summary>
internal sealed class ChunkSender(BackfillState backfills, Dispatcher dispatcher, SinkSet sinkSet, BackfillMeter meter, WarningLog warnings)
{
    /// <summary>The stream must be paused, or not yet started.</summary>
    public async ValueTask SendAsync(TableCopyStep step, ChangeBuffer rows, CancellationToken cancellationToken)
    {
        List<string> sinks;
        lock (step)
            sinks = step.Targets.ConvertAll(target => target.Sink);
        var served = await dispatcher.PlaceAsync(rows, sinks, cancellationToken);
        lock (step)
            step.Targets.RemoveAll(target => !served.Contains(target.Sink));
    }

    public async ValueTask SendAndReleaseAsync(TableCopyStep step, ChangeBuffer rows, CancellationToken cancellationToken)
    {
        try
        {
            await SendAsync(step, rows, cancellationToken);
        }
        finally
        {
            rows.Release();
        }
    }

    /// <summary>Sends the truncate event that a job asks for, or that a table without a key needs for its rows not to count twice.</summary>
    public async Task ClearAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
        foreach (var sink in sinkSet.Registrations.Where(sink => step.Targets.Exists(target => target.Sink == sink.Name)))
        {
            if (sink.Rules.Skips(Operation.Truncate, step.Table) || sink.Rules.Skips(Operation.Read, step.Table))
                warnings.Once($"The sink \"{sink.Name}\" skips truncates or reads, so it is not cleared of {step.Source}, and may keep stale rows.");
        }

        var truncate = new ChangeBuffer();
        truncate.Add(new ChangeRecord(Operation.Truncate, step.Table, default));
        await SendAndReleaseAsync(step, truncate, cancellationToken);
        step.After = step.Before with { Clears = false, Left = null };
        Credit(step);
    }

    /// <summary>Moves the targets' jobs on to <see cref="TableCopyStep.After"/>: at once for planning, and in the state when the sink has acknowledged the rows.</summary>
    public void Credit(TableCopyStep step)
    {
        var after = step.After;
        meter.Passed(step.Chunks.Sum(chunk => chunk.Range?.End - chunk.Range?.Next ?? 0));
        foreach (var target in step.Targets)
        {
            step.Rereads.Remove(target, out var reread);
            var isLast = backfills.Locked(() =>
            {
                (target.Sent, target.IsScanned) = (after, after.Left is []);
                return target.IsSent = target.IsScanned && target.Rereads?.HasWaiting != true;
            });
            sinkSet.AfterAcknowledgement(target.Sink, () => backfills.Update(() =>
            {
                // A copy that cannot be resumed starts from nothing after a restart.
                if (step.IsResumable)
                    target.Acknowledged = after;
                reread.Set?.Settle(reread.Keys, wereDelivered: true);
                if (isLast)
                    backfills.Remove(target);
            }));
        }
    }

    /// <summary>Requeues the rows that a sink did not receive, so that the next round reads them again.</summary>
    public void Close(TableCopyStep step) => backfills.Locked(() =>
    {
        foreach (var (set, keys) in step.Rereads.Values)
            set.Settle(keys, wereDelivered: false);
        return step;
    });
}
