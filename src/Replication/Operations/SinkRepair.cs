using System.Diagnostics;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Requests;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>Has the running service repair a sink, or runs the pipeline itself when none is running. It waits for as long as the sink makes progress.</summary>
internal sealed class SinkRepair(PipelineOptions options, string sink, ILogger logger)
{
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(250);

    // How long a sink may go without progress: while it is failing, and while it seems well.
    private static readonly TimeSpan PatienceWithFailing = TimeSpan.FromSeconds(15), Patience = TimeSpan.FromMinutes(2);

    private readonly Stopwatch _sinceProgress = new();
    private object? _progress;
    private long _copied;

    /// <summary>Whether the sink passes a position within a few seconds, as one that is keeping up does.</summary>
    public async Task<bool> PassesAsync(Lsn position, CancellationToken cancellationToken)
    {
        // With the state in a table, idle progress is saved only every ten seconds.
        await using var store = options.OpenStateToRead();
        for (var waited = Stopwatch.StartNew(); waited.Elapsed < PatienceWithFailing; await Task.Delay(Tick, cancellationToken))
        {
            var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
            if (state?.PositionOf(sink) >= position)
                return true;
            if (state?.Sinks?.GetValueOrDefault(sink)?.State == SinkState.Stopped || (await StoredStatus.ReadAsync(options, cancellationToken)).State == PipelinePhase.Stopped)
                break;
        }

        return false;
    }

    /// <summary>Repairs the damages, and returns once the sink has also passed a position.</summary>
    /// <exception cref="CdcException">The sink does not get there. The repair stays due.</exception>
    public async Task RunAsync(List<Damage> damages, Lsn position, CancellationToken cancellationToken)
    {
        await using (var store = options.OpenState())
        {
            await RepairRequest.RequestAsync(store, sink, damages);
            var ours = await store.RequestsAsync();
            for (_sinceProgress.Restart(); !await store.TryAcquireAsync(cancellationToken); await Task.Delay(Tick, cancellationToken))
            {
                // A request becomes a job before it is deleted, so with them read in this order one of the two shows.
                var requests = (await store.RequestsAsync()).Intersect(ours).Count();
                var backfillState = await SavedBackfillState.In(store).LoadAsync();
                var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
                if (requests == 0 && backfillState?.Jobs.ContainsKey(sink) != true && backfillState?.Resyncs?.ContainsKey(sink) != true && state?.PositionOf(sink) >= position)
                    return;
                RequireProgress(requests, backfillState, state, position, state?.Sinks?.GetValueOrDefault(sink));
            }
        }

        await RunPipelineAsync(position, cancellationToken);
    }

    /// <summary>Another sink that is down would keep the pipeline from catching up, so it is stopped as soon as this one is done.</summary>
    private async Task RunPipelineAsync(Lsn position, CancellationToken cancellationToken)
    {
        await using var reading = options.OpenStateToRead();
        var pipeline = new Pipeline(options, logger);
        using var stop = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        var running = pipeline.RunAsync(stop.Token);
        var isDone = false;
        try
        {
            for (_sinceProgress.Restart(); !running.IsCompleted; await Task.Delay(Tick, cancellationToken))
            {
                var holder = pipeline.Monitor.Checkpointer;
                var requests = await reading.HasRequestsForAsync(sink) || holder is null ? 1 : 0;
                isDone = requests == 0 && pipeline.Monitor.Phase == PipelinePhase.Streaming && holder!.State.Backfills.IsIdleFor(sink, position) && pipeline.Monitor.Sinks[sink].Status().Position >= position;
                if (isDone)
                    break;
                RequireProgress(requests, holder?.State.Backfills.ToSaved(), holder?.State.LastSaved, position, pipeline.Monitor.Sinks[sink].Note());
            }
        }
        finally
        {
            await stop.CancelAsync();
            await running.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        // What has stopped another sink is not this one's failure.
        if (!isDone)
            await running;
    }

    private void RequireProgress(int requests, SavedBackfillState? backfillState, SavedState? state, Lsn position, SinkNote? note)
    {
        BackfillJob[] jobs = [.. (backfillState?.Jobs.GetValueOrDefault(sink) ?? []).Values];
        var copied = state?.Records?.GetValueOrDefault(sink)?.Held.Last.Sequence;
        var progress = (requests, jobs.Length, jobs.Sum(job => job.Remaining()), Lsn.Min(state?.PositionOf(sink) ?? default, position));
        var isWell = note?.State is null or SinkState.Ok or SinkState.CatchingUp;

        // A comparison shows no progress, and the copy of a table without a key shows it only in the sink's last change.
        var isBusy = isWell && jobs.Length == 0 && backfillState?.Resyncs?.ContainsKey(sink) == true && note?.CurrentAt > DateTime.UtcNow - Patience;
        if (isBusy || !progress.Equals(_progress) || copied > _copied)
            _sinceProgress.Restart();
        (_progress, _copied) = (progress, Math.Max(_copied, copied ?? 0));
        if (note?.State == SinkState.Stopped || _sinceProgress.Elapsed > (isWell ? Patience : PatienceWithFailing))
        {
            var cause = isWell ? "See cdc status and the service's log." : note!.LastError?.Message;
            throw new CdcException(CdcErrorKind.Failure, $"The repair stays due, since the sink \"{sink}\" {(note?.State == SinkState.Stopped ? "has stopped" : "makes no progress")}. {cause}");
        }
    }
}
