using CdcService.Replication.Backlogs;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.State;
using CdcService.Replication.Streaming;

namespace CdcService.Replication.Running;

/// <summary>Ends a session so that the next one reads in bulk. Nothing has gone wrong.</summary>
internal sealed class SwitchToBulkException() : Exception("the backlog is to be read in bulk");

/// <summary>Measures the stream while it is behind, and ends it when <see cref="MethodChooser"/> wants bulk reading instead.</summary>
internal sealed class BacklogWatch(
    SourceDatabase database, PipelineOptions options, BackfillState backfills, Dispatcher dispatcher, ChangeReader reader,
    MethodChooser chooser)
{
    private readonly BulkSlot _slot = new(database, options.Source);

    public async Task RunAsync(Lsn? target, CancellationToken cancellationToken)
    {
        var tick = options.TrialTime / 6;
        var handled = dispatcher.Reached.Lsn;
        chooser.Begin(ReadingMethod.Stream);
        while (true)
        {
            var blockedBefore = dispatcher.Blocked;
            await Task.Delay(tick, cancellationToken);
            var hasWaitedForSinks = dispatcher.Blocked - blockedBefore > tick / 10;
            var earlier = handled;
            handled = dispatcher.Reached.Lsn;
            if (hasWaitedForSinks || !chooser.MaySwitch || !CouldBulkHelp())
            {
                chooser.Begin(ReadingMethod.Stream);
                continue;
            }

            if (handled > earlier && await ShouldSwitchAsync(handled, target, cancellationToken))
                throw new SwitchToBulkException();
        }
    }

    private async Task<bool> ShouldSwitchAsync(Lsn handled, Lsn? target, CancellationToken cancellationToken)
    {
        try
        {
            var end = target ?? await database.WalEndAsync(cancellationToken);
            if (!_slot.IsFarBehind(handled, end) || !await _slot.AllowsBulkAsync(handled, cancellationToken))
                return false;

            // Only a stream releases the commits that wait for cdc as a synchronous standby.
            var standbys = await SynchronousStandbys.ReadAsync(database, cancellationToken);
            return !standbys.AreAskedFor && chooser.ShouldSwitch(handled, end.Value - handled.Value);
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e))
        {
            // A server that is too busy to answer is no reason to end a stream that works.
            return false;
        }
    }

    /// <summary>
    /// Bulk reading gains nothing if a sink sets the pace. Nor does it serve the jobs that run beside the stream, so it must
    /// not interrupt one.
    /// </summary>
    private bool CouldBulkHelp() =>
        reader.IsInPlainBacklog
        && dispatcher.Routes.Count == options.Sinks.Count
        && dispatcher.Routes.All(route => route.Queue.HasRoom && !HasJob(route.Name));

    private bool HasJob(string sink) =>
        backfills.HasCopiesFor(sink) || backfills.ResyncOf(sink) is not null || backfills.Reindexes.IsBusy(sink);
}
