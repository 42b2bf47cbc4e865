using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.Running;
using CdcService.Replication.Snapshots;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Replication.Storage;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication;

/// <summary>Streams a database's changes to sinks, and confirms to the server only what all of them have acknowledged.</summary>
public sealed class Pipeline
{
    private static readonly TimeSpan OpenTimeout = TimeSpan.FromSeconds(2);
    private static readonly TimeSpan LeasePause = TimeSpan.FromSeconds(1);

    private readonly PipelineOptions _options;
    private readonly ILogger _logger;

    // The fence that this instance set when it last took the state. See ChangeBatch.Fence.
    private long _fence;

    // The sinks that had changes under way when this instance lost the state, and that cannot refuse stale ones.
    private List<string> _unfenced = [];

    /// <summary>Checks the options. Nothing is opened until the pipeline runs.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public Pipeline(PipelineOptions options, ILogger? logger = null)
    {
        options.Validate();
        _options = options;
        _logger = logger ?? NullLogger.Instance;
        Monitor = new PipelineMonitor(options, _logger);
    }

    internal PipelineMonitor Monitor { get; }

    /// <summary>Receives the progress of snapshots and backfills. By default it is logged.</summary>
    internal Action<BackfillProgress>? Progress { get; init; }

    /// <summary>
    /// Streams until it is stopped, connecting again whenever the connection is lost. While another instance holds the
    /// state, it stands by.
    /// </summary>
    /// <param name="stop">Asks for a clean stop: the sinks drain, the position is confirmed, and the task succeeds.</param>
    /// <exception cref="CdcException">Something needs the operator. Nothing unacknowledged has been confirmed.</exception>
    public Task RunAsync(CancellationToken stop = default) =>
        Task.Run(() => RunAsync(untilCaughtUp: false, stop), CancellationToken.None);

    /// <summary>
    /// Like <see cref="RunAsync(CancellationToken)"/>, but ends once the snapshot, the backfills and all that was
    /// committed before the start are acknowledged and confirmed.
    /// </summary>
    public Task RunUntilCaughtUpAsync(CancellationToken stop = default) =>
        Task.Run(() => RunAsync(untilCaughtUp: true, stop), CancellationToken.None);

    /// <summary>
    /// Saves the state a last time, with any lasting gap, and marks it as no longer held. The sinks must be closed by
    /// now, because the next instance will not wait for this one's lease to run out.
    /// </summary>
    private static async Task ReleaseAsync(Checkpointer checkpointer, GapException? gap)
    {
        var state = checkpointer.State;
        var remembered = gap is { IsLasting: true } ? new Trouble(DateTime.UtcNow, gap.Cause) : null;
        await state.SaveIdentityAsync(state.Identity with { Gap = remembered, IsHeld = false });

        // The horizon moves at each look at the catalog, which is too often to save it for its own sake. It is saved now.
        state.Backfills.UpdateIf(() => state.Backfills.Horizon is not null);
        await checkpointer.SaveAsync();
    }

    private void StandBy()
    {
        Monitor.Enter(PipelinePhase.Standby);
        WarnOfLateWrites();
    }

    /// <summary>
    /// Warns of the changes that sinks had been handed when this instance lost the state, since those cannot be called
    /// back. They do harm only if another instance has sent newer changes first.
    /// </summary>
    private void WarnOfLateWrites()
    {
        foreach (var sink in _unfenced)
        {
            _logger.Notice(
                $"Another instance took over while changes were under way to the sink \"{sink}\". They may have landed after newer ones. "
                + $"If it keeps rows by key, run: cdc verify --sink {sink} --repair");
        }

        _unfenced = [];
    }

    /// <summary>Marks the state as held by this instance, under a fence that is higher than any earlier one.</summary>
    private async Task FenceAsync(PipelineState state)
    {
        var identity = state.Identity;
        var lease = state.Store.Lease;
        var isFenceOfAnother = identity.Fence != _fence;
        if (isFenceOfAnother)
            WarnOfLateWrites();
        _unfenced = [];
        if (identity.IsHeld && isFenceOfAnother)
            lease.WaitForPredecessor();

        // The clock keeps the fence rising even when the state was restored from a backup, or lost.
        _fence = Math.Max(identity.Fence + 1, DateTimeOffset.UtcNow.ToUnixTimeMilliseconds());
        lease.Fence = _fence;
        await state.SaveIdentityAsync(identity with { Fence = _fence, IsHeld = true });
    }

    private async Task RunAsync(bool untilCaughtUp, CancellationToken stop)
    {
        using var metrics = Monitor.PublishMetrics();
        var hasReachedState = false;
        while (!stop.IsCancellationRequested)
        {
            try
            {
                await using var store = _options.OpenState();
                await store.AcquireAsync(_logger, () => hasReachedState = true, StandBy, stop);
                Monitor.Enter(PipelinePhase.Starting);
                await TaskGroup.RunAsync(
                    token => RunAsHolderAsync(store, untilCaughtUp, stop, token),
                    [store.HoldAsync],
                    CancellationToken.None);
                return;
            }
            catch (LeaseLostException e) when (hasReachedState)
            {
                Monitor.Checkpointer = null;
                Monitor.Enter(PipelinePhase.Reconnecting, $"{e.Message}.");
                _logger.Reconnecting(LogLevel.Warning, e.Message, LeasePause.TotalSeconds);
                await Task.Delay(LeasePause, stop).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            }
            catch (OperationCanceledException) when (stop.IsCancellationRequested)
            {
                return;
            }
        }
    }

    private async Task RunAsHolderAsync(
        StateStore store, bool untilCaughtUp, CancellationToken stopToken, CancellationToken cancellationToken)
    {
        var state = await PipelineState.LoadAsync(store);
        state.Identity.RequireNoGap();
        await FenceAsync(state);
        var checkpointer = new Checkpointer(state)
        {
            Notes = () => Monitor.Sinks.ToDictionary(sink => sink.Key, sink => sink.Value.Note()),
        };
        using var sinks = new SinkSet(_options, state, checkpointer, Monitor.Sinks, Monitor.Waits, _logger);
        Monitor.Checkpointer = checkpointer;
        state.Backfills.Overrun += table =>
            _logger.Notice($"The copy of {table} starts again: a bulk update moved too many of its rows with large values.");

        using var stop = new StopCondition(_options.DrainTimeout, stopToken) { UntilCaughtUp = untilCaughtUp };
        var warnings = new WarningLog(_logger);
        var meter = new BackfillMeter(state.Backfills);
        var jobs = new JobFactory(_options, state, checkpointer, sinks, meter, Monitor, warnings, untilCaughtUp);
        var session = new Session(_options, state, checkpointer, sinks, stop, jobs, Monitor, warnings);
        var reconnector = new Reconnector(session, state, sinks, stop, Monitor, _logger);
        Func<CancellationToken, Task>[] companions =
        [
            checkpointer.RunAsync,
            sinks.RunAsync,
            token => SavedWaits.KeepAsync(store, Monitor.Waits, token),
            token => meter.RunAsync(Progress ?? new ProgressLog(_logger).Report, token),
        ];
        try
        {
            await TaskGroup.RunAsync(RunSessionsAsync, companions, cancellationToken);
        }
        catch (Exception e) when (e is LeaseLostException || cancellationToken.IsCancellationRequested)
        {
            _unfenced = sinks.UnfencedWithChanges();
            throw;
        }
        catch (CdcException e)
        {
            // Saving keeps what was acknowledged before the failure from being sent again. An error in saving is
            // ignored, because the first failure tells the operator more.
            await ReleaseAsync(checkpointer, e as GapException).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            throw;
        }

        await ReleaseAsync(checkpointer, gap: null);
        if (sinks.Failure is { } failure)
            throw failure;

        async Task RunSessionsAsync(CancellationToken token)
        {
            // A sink that is wrongly configured should say so before a slot starts to hold WAL for it.
            await sinks.Tried.WaitAsync(OpenTimeout, token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            await reconnector.RunAsync(token);
            sinks.WarnOfUnacknowledged();
        }
    }
}
