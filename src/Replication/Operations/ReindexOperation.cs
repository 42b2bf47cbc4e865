using System.Diagnostics;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>
/// Asks for a reindex through the state, and follows it there. If no service holds the state, it runs the pipeline itself
/// until the reindex has ended.
/// </summary>
internal sealed class ReindexOperation(PipelineOptions options, SinkRegistration sink, ILogger logger)
{
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(250);

    // How long the sink may be failing before the wait is given up.
    private static readonly TimeSpan PatienceWithFailing = TimeSpan.FromSeconds(30);

    private readonly Stopwatch _failing = new();
    private string? _logged;

    /// <summary>Leaves a request to start a reindex, or to go on with the one that is under way.</summary>
    /// <returns>The names of the requests in the state, this one included.</returns>
    public async Task<List<string>> RequestAsync()
    {
        await using var store = options.OpenState();
        var state = await PipelineState.LoadAsync(store);
        if (Reindexing.WhyRefused(state, sink) is { } refusal)
            throw new CdcException(CdcErrorKind.Configuration, refusal);
        if (state.LastSaved?.Checkpoints.ContainsKey(sink.Name) != true)
            throw Failure($"The sink \"{sink.Name}\" has never run, so there is nothing to reindex. Run cdc run first.");
        await PostAsync(store, ReindexOrder.Start);
        return await store.RequestsAsync();
    }

    /// <summary>Leaves a request to cancel the reindex. Returns false if there is none to cancel.</summary>
    public async Task<bool> CancelAsync()
    {
        await using var store = options.OpenState();

        // The service saves a request's job before it deletes the request, so reading them in this order misses neither.
        var isAskedFor = await IsAskedForAsync(store);
        if (!isAskedFor && await LoadJobAsync(store) is not { Stage: < ReindexStage.Swapped })
            return false;
        await PostAsync(store, ReindexOrder.Cancel);
        return true;
    }

    /// <summary>Asks for a reindex, and returns once the new index is live and the old one is removed.</summary>
    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var requests = await RequestAsync();
        await using (var store = options.OpenState())
        {
            while (!await store.TryAcquireAsync(cancellationToken))
            {
                if (await IsDoneAsync(store, requests, logsProgress: true))
                    return;
                await Task.Delay(Tick, cancellationToken);
            }

            // The service may have finished the job just before it stopped.
            var hasRequests = (await store.RequestsAsync()).Intersect(requests).Any();
            if (!hasRequests && await LoadJobAsync(store) is { Stage: ReindexStage.Done })
                return;
        }

        await RunPipelineAsync(requests, cancellationToken);
    }

    private static CdcException Failure(string message) => new(CdcErrorKind.Failure, message);

    private async Task RunPipelineAsync(List<string> requests, CancellationToken cancellationToken)
    {
        await using var store = options.OpenStateToRead();
        using var stop = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        var running = new Pipeline(options, logger).RunAsync(stop.Token);
        try
        {
            while (!running.IsCompleted)
            {
                if (await IsDoneAsync(store, requests, logsProgress: false))
                    return;
                await Task.Delay(Tick, cancellationToken);
            }
        }
        finally
        {
            // Whatever stopped another sink is no failure of a reindex that is done.
            await stop.CancelAsync();
            await running.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        await running;
        cancellationToken.ThrowIfCancellationRequested();
        throw Failure($"The pipeline stopped before the sink \"{sink.Name}\" was reindexed. Run the command again to go on.");
    }

    /// <exception cref="CdcException">The reindex will not end without an operator.</exception>
    private async Task<bool> IsDoneAsync(StateStore store, List<string> requests, bool logsProgress)
    {
        // Until the request is taken, the saved job is an earlier one.
        if ((await store.RequestsAsync()).Intersect(requests).Any())
            return false;
        var job = await LoadJobAsync(store)
            ?? throw Failure($"The reindex of the sink \"{sink.Name}\" was cancelled or dropped. The service's log says why.");
        if (job.Describe() is not { } progress)
            return true;
        if (job.Problem is { } problem)
            throw Failure($"The reindex of the sink \"{sink.Name}\" is stuck. {problem}");
        if (logsProgress && progress != _logged)
            logger.Reindex(sink.Name, progress);
        _logged = progress;

        var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
        RequireWorking(state?.Sinks?.GetValueOrDefault(sink.Name));
        return false;
    }

    private void RequireWorking(SinkNote? note)
    {
        if (note?.State == SinkState.Retrying)
            _failing.Start();
        else
            _failing.Reset();
        if (note?.State != SinkState.Stopped && _failing.Elapsed < PatienceWithFailing)
            return;
        var trouble = note!.State == SinkState.Stopped ? "has stopped" : "keeps failing";
        throw Failure($"The reindex stays due, since the sink \"{sink.Name}\" {trouble}. {note.LastError?.Message}");
    }

    private async Task<bool> IsAskedForAsync(StateStore store)
    {
        foreach (var name in await store.RequestsAsync())
        {
            var request = await store.LoadAsync(name, StateJson.Default.BackfillRequest);
            if (request is { Reindex: ReindexOrder.Start } && request.Sink == sink.Name)
                return true;
        }

        return false;
    }

    private async Task<ReindexJob?> LoadJobAsync(StateStore store)
    {
        var saved = await SavedBackfillState.In(store).LoadAsync();
        return saved?.Reindexes?.GetValueOrDefault(sink.Name);
    }

    private Task PostAsync(StateStore store, ReindexOrder order) =>
        store.PostAsync(new BackfillRequest(StateJson.Version, Tables: [], sink.Name, Where: null, Clears: false, Reindex: order));
}
