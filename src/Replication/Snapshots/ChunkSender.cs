using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>Hands copied rows to the sinks, and moves their backfill jobs on once the rows are acknowledged.</summary>
internal sealed class ChunkSender(BackfillState backfills, Dispatcher dispatcher, SinkSet sinkSet, WarningLog warnings)
{
    /// <summary>
    /// Queues rows for the step's sinks, and takes out of the step any sink that did not get them. The stream must be
    /// paused, or not yet started.
    /// </summary>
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

    /// <summary>
    /// Sends a truncate event. A job can ask for one, and a table without a key needs one so that the sink does not end up
    /// with its rows twice.
    /// </summary>
    public async Task ClearAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
        var sinks = sinkSet.Registrations.Where(sink => step.Targets.Exists(target => target.Sink == sink.Name));
        foreach (var sink in sinks)
        {
            if (sink.Rules.Skips(Operation.Truncate, step.Table) || sink.Rules.Skips(Operation.Read, step.Table))
            {
                warnings.Once(
                    $"The sink \"{sink.Name}\" skips truncates or reads, "
                    + $"so it is not cleared of {step.Source}, and may keep stale rows.");
            }
        }

        var truncate = new ChangeBuffer();
        truncate.Add(new ChangeRecord(Operation.Truncate, step.Table, default));
        await SendAndReleaseAsync(step, truncate, cancellationToken);
        step.After = step.Before with { Clears = false, Left = null };
        Credit(step);
    }

    /// <summary>
    /// Moves the targets' jobs on to <see cref="TableCopyStep.After"/>. The planner sees that at once, but the saved state
    /// moves only when the sink has acknowledged the rows.
    /// </summary>
    public void Credit(TableCopyStep step)
    {
        var after = step.After;
        foreach (var target in step.Targets)
        {
            step.Rereads.Remove(target, out var reread);
            var isLast = backfills.Locked(() =>
            {
                target.Sent = after;
                target.IsScanned = after.Left is [];
                target.IsSent = target.IsScanned && target.Rereads?.HasWaiting != true;
                return target.IsSent;
            });
            sinkSet.AfterAcknowledgement(target.Sink, () => backfills.Update(RecordAcknowledgement));

            void RecordAcknowledgement()
            {
                // A copy that cannot be resumed starts from nothing after a restart, so it saves only how far it had come.
                target.Acknowledged = step.IsResumable ? after : target.Acknowledged with { Size = after.Size, Passed = after.Done() };
                reread.Set?.Settle(reread.Keys, wereDelivered: true);
                if (isLast)
                    backfills.Finish(target);
            }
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
