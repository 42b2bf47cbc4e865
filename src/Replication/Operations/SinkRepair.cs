using System.Diagnostics;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Requests;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>
/// Asks the running service to repair a sink, or runs the pipeline itself if no service is running. It waits for as long as the
/// sink makes progress.
/// </summary>
internal sealed class SinkRepair(PipelineOptions options, string sink, ILogger logger)
{
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(250);

    // How long a sink that is failing may go without progress.
    private static readonly TimeSpan PatienceWithFailing = TimeSpan.FromSeconds(15);

    // How long a sink that seems healthy may go without progress.
    private static readonly TimeSpan Patience = TimeSpan.FromMinutes(2);

    private readonly Stopwatch _sinceProgress = new();
    private object? _progress;
    private long _copied;

    /// <summary>Returns whether the sink reaches a position within a few seconds, which shows that it is keeping up.</summary>
    public async Task<bool> PassesAsync(Lsn position, CancellationToken cancellationToken)
    {
        await using var store = options.OpenStateToRead();

        // When the state is in a table, an idle sink's progress is saved only every ten seconds, so the wait must be longer than that.
        var waited = Stopwatch.StartNew();
        while (waited.Elapsed < PatienceWithFailing)
        {
            var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
            if (state?.PositionOf(sink) >= position)
                return true;
            if (state?.Sinks?.GetValueOrDefault(sink)?.State == SinkState.Stopped)
                break;
            var status = await StoredStatus.ReadAsync(options, cancellationToken);
            if (status.State == PipelinePhase.Stopped)
                break;
            await Task.Delay(Tick, cancellationToken);
        }

        return false;
    }

    /// <summary>Repairs the damages, and returns once that is done and the sink has also reached <paramref name="position"/>.</summary>
    /// <exception cref="CdcException">The sink has stopped or makes no progress. The request for the repair remains.</exception>
    public async Task RunAsync(List<Damage> damages, Lsn position, CancellationToken cancellationToken)
    {
        await using (var store = options.OpenState())
        {
            await RepairRequest.RequestAsync(store, sink, damages);
            var ours = await store.RequestsAsync();
            _sinceProgress.Restart();

            // While the state cannot be acquired, a running service holds it and carries out the requests.
            while (!await store.TryAcquireAsync(cancellationToken))
            {
                // The service turns a request into a job before it deletes the request. Reading the requests first and the jobs
                // second therefore finds unfinished work in at least one of the two.
                var allRequests = await store.RequestsAsync();
                var requests = allRequests.Intersect(ours).Count();
                var backfillState = await SavedBackfillState.In(store).LoadAsync();
                var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
                var hasWorkLeft = requests > 0
                    || backfillState?.Jobs.ContainsKey(sink) == true
                    || backfillState?.DocumentsOwedTo(sink).Any() == true
                    || backfillState?.Resyncs?.ContainsKey(sink) == true;
                if (!hasWorkLeft && state?.PositionOf(sink) >= position)
                    return;
                RequireProgress(requests, backfillState, state, position, state?.Sinks?.GetValueOrDefault(sink));
                await Task.Delay(Tick, cancellationToken);
            }
        }

        await RunPipelineAsync(position, cancellationToken);
    }

    /// <summary>
    /// Runs the pipeline, and stops it as soon as this sink is done. Waiting for the whole pipeline to catch up would never end
    /// while another sink is down.
    /// </summary>
    private async Task RunPipelineAsync(Lsn position, CancellationToken cancellationToken)
    {
        await using var reading = options.OpenStateToRead();
        var pipeline = new Pipeline(options, logger);
        using var stop = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        var running = pipeline.RunAsync(stop.Token);
        var isDone = false;
        try
        {
            _sinceProgress.Restart();
            while (!running.IsCompleted)
            {
                // There is no checkpointer until the pipeline holds the state. That counts as a request that is still waiting.
                var holder = pipeline.Monitor.Checkpointer;
                var isWaiting = await reading.HasRequestsForAsync(sink) || holder is null;
                var sinkMonitor = pipeline.Monitor.Sinks[sink];
                isDone = !isWaiting
                    && pipeline.Monitor.Phase == PipelinePhase.Streaming
                    && holder!.State.Backfills.IsIdleFor(sink, position)
                    && sinkMonitor.Status().Position >= position;
                if (isDone)
                    break;
                var requests = isWaiting ? 1 : 0;
                RequireProgress(requests, holder?.State.Backfills.ToSaved(), holder?.State.LastSaved, position, sinkMonitor.Note());
                await Task.Delay(Tick, cancellationToken);
            }
        }
        finally
        {
            await stop.CancelAsync();
            await running.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        // Once this sink is done, an error of the pipeline is ignored: whatever stopped another sink is no failure of this repair.
        if (!isDone)
            await running;
    }

    /// <summary>Notes any progress since the last call, and throws if the sink has stopped or has gone too long without any.</summary>
    private void RequireProgress(int requests, SavedBackfillState? backfillState, SavedState? state, Lsn position, SinkNote? note)
    {
        BackfillJob[] jobs = [.. (backfillState?.Jobs.GetValueOrDefault(sink) ?? []).Values];
        var remaining = jobs.Sum(job => job.Remaining());
        var reached = Lsn.Min(state?.PositionOf(sink) ?? default, position);
        var progress = (requests, jobs.Length, remaining, reached);

        // The copy of a table without a key shows its progress only in the last change that the sink holds.
        var copied = state?.Records?.GetValueOrDefault(sink)?.Held.Last.Sequence;

        // The comparison of a resync shows no progress at all. It counts as busy while the sink is healthy and was current recently.
        var isWell = note?.State is null or SinkState.Ok or SinkState.CatchingUp;
        var isComparing = jobs.Length == 0 && backfillState?.Resyncs?.ContainsKey(sink) == true;
        var isBusy = isWell && isComparing && note?.CurrentAt > DateTime.UtcNow - Patience;
        if (isBusy || !progress.Equals(_progress) || copied > _copied)
            _sinceProgress.Restart();
        _progress = progress;
        _copied = Math.Max(_copied, copied ?? 0);

        var hasStopped = note?.State == SinkState.Stopped;
        var patience = isWell ? Patience : PatienceWithFailing;
        if (hasStopped || _sinceProgress.Elapsed > patience)
        {
            var trouble = hasStopped ? "has stopped" : "makes no progress";
            var cause = isWell ? "See cdc status and the service's log." : note!.LastError?.Message;
            throw new CdcException(CdcErrorKind.Failure, $"The repair stays due, since the sink \"{sink}\" {trouble}. {cause}");
        }
    }
}
