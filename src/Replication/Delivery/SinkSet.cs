using System.Threading.Channels;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Delivery;

/// <summary>The sinks with their queues, workers and routes. They outlive connections, so a reconnect repeats nothing.</summary>
internal sealed class SinkSet : IDisposable
{
    // Replaying more of the log than this for one sink's sake would keep the others waiting noticeably.
    private const ulong FarBehind = 64 * 1024 * 1024;

    private readonly List<(SinkRegistration Sink, SinkQueue Queue, SinkWorker Worker, SinkGuard Guard)> _sinks = [];
    private readonly TaskCompletionSource<ServerInfo> _connected = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Channel<Route> _toCatchUp = Channel.CreateUnbounded<Route>();
    private readonly PipelineOptions _options;
    private readonly PipelineState _state;
    private readonly Checkpointer _checkpointer;
    private readonly IReadOnlyDictionary<string, SinkMonitor> _monitors;
    private readonly ILogger _logger;
    private List<Route> _routes = [];
    private Dispatcher? _main;
    private bool _replaysForAll;

    public SinkSet(
        PipelineOptions options,
        PipelineState state,
        Checkpointer checkpointer,
        IReadOnlyDictionary<string, SinkMonitor> monitors,
        Waits waits,
        ILogger logger)
    {
        _options = options;
        _state = state;
        _checkpointer = checkpointer;
        _monitors = monitors;
        _logger = logger;
        foreach (var sink in options.Sinks)
        {
            var queue = new SinkQueue(sink);
            var watch = monitors[sink.Name];
            watch.Begin(queue, state.LastSaved?.PositionOf(sink.Name), state.LastSaved?.Sinks?.GetValueOrDefault(sink.Name));
            var guard = new SinkGuard(sink, options.Source, state, checkpointer, _connected.Task, waits, logger)
            {
                Wake = queue.Ready.Raise,
            };
            state.Backfills.Reindexes.Changed += queue.Ready.Raise;
            var worker = new SinkWorker(sink, guard, queue, watch, Acknowledged, logger);
            _sinks.Add((sink, queue, worker, guard));

            void Acknowledged(Checkpoint checkpoint, bool hadChanges)
            {
                watch.Reached(checkpoint.Resume);
                checkpointer.Acknowledge(sink.Name, checkpoint, hadChanges);
            }
        }
    }

    public IEnumerable<SinkRegistration> Registrations => _options.Sinks;

    public IEnumerable<string> Names => _sinks.Select(sink => sink.Sink.Name);

    /// <summary>Completes when each sink has opened, or failed to in a way that is retried.</summary>
    public Task Tried => Task.WhenAll(_sinks.Select(sink => sink.Worker.Tried));

    /// <summary>Whether there has been a connection in this run.</summary>
    public bool HasBegun => _main is not null;

    /// <summary>Why the first sink that stopped for good did so.</summary>
    public CdcException? Failure { get; private set; }

    /// <summary>The routes that were detached from the main stream.</summary>
    public ChannelReader<Route> ToCatchUp => _toCatchUp.Reader;

    /// <summary>The last change that each sink was given. The server's history must include them.</summary>
    public IEnumerable<Bookmark> Given => _routes.Count > 0
        ? _routes.Select(route => route.Given)
        : _state.Records.Values.Select(record => record.Held);

    /// <summary>
    /// Whether each sink that has not stopped is checked and on the main stream, and has no reindex, and no copy left
    /// to finish for the changes up to a position.
    /// </summary>
    public bool AreInStep(Lsn upTo)
    {
        foreach (var (route, sink) in _routes.Zip(_sinks))
        {
            if (route.Queue.IsClosed)
                continue;
            var isInStep = sink.Guard.IsChecked && _main!.Routes.Contains(route) && _state.Backfills.IsIdleFor(route.Name, upTo);
            if (!isInStep || _state.Backfills.Reindexes.IsBusy(route.Name))
                return false;
        }

        return true;
    }

    /// <summary>Whether a sink is open and checked, and has not stopped.</summary>
    public bool IsWorking(string name) => _sinks.Exists(sink => sink.Sink.Name == name && sink.Guard.IsChecked && !sink.Queue.IsClosed);

    /// <summary>Returns the open sink of a name, if it can be reindexed.</summary>
    public ReindexingSink? ReindexingOf(string name) =>
        _sinks.Find(sink => sink.Sink.Name == name).Guard.Reindexing is { IsClosed: false } open ? open : null;

    public bool HasStopped(string name) => _sinks.Exists(sink => sink.Sink.Name == name && sink.Queue.IsClosed);

    /// <summary>Lets the sinks check their destinations, once the source is checked and its tables are known.</summary>
    public void Connected(ServerInfo server) => _connected.TrySetResult(server);

    /// <summary>Tells each open <see cref="ITableSink"/> which tables it takes now.</summary>
    public void AnnounceTables() => _sinks.ForEach(sink => sink.Guard.AnnounceTables());

    /// <summary>Feeds the sinks. One that fails for good stops alone, unless it is the last or never opened.</summary>
    public Task RunAsync(CancellationToken cancellationToken)
    {
        var feeders = _sinks.Select(sink =>
            new Func<CancellationToken, Task>(token => FeedAsync(sink.Sink, sink.Queue, sink.Worker, token)));
        return TaskGroup.RunAsync(token => Task.Delay(Timeout.Infinite, token), feeders, cancellationToken);
    }

    /// <summary>
    /// Saves the source of a new connection, and returns the dispatcher for its stream. Routes that have stopped or are far
    /// behind start detached. A sink without a checkpoint starts where the slot stands.
    /// </summary>
    public async Task<Dispatcher> BeginAsync(PreparedSource source)
    {
        var names = _sinks.ConvertAll(sink => sink.Sink.Name);
        foreach (var removed in _state.LastSaved?.Checkpoints.Keys.Except(names) ?? [])
        {
            _logger.Notice(
                $"The sink \"{removed}\" is no longer configured, so its checkpoint is dropped."
                + " If it comes back, it is a new sink.");
        }

        var history = source.Identity.HistoryOf(_state.Identity.Id!, _options.Source.Slot);
        var savedStart = _state.LastSaved?.Source?.StartedAt ?? 0;
        var hasRestarted = savedStart != 0 && savedStart != source.Identity.StartedAt;
        if (_main is null)
        {
            var checkpoints = _checkpointer.Begin(names, history, source.SlotPosition, isNewSlot: source.NewSlot is not null);
            _routes = _sinks.ConvertAll(sink => NewRoute(sink.Sink, sink.Queue, checkpoints[sink.Sink.Name]));
        }

        // A server that has restarted may have lost the end of its WAL, and written other changes at the same LSNs.
        if (hasRestarted)
            await _checkpointer.RewindAsync(RewindRoutes);
        await _checkpointer.AdoptAsync(source.Identity, history);
        var origin = new BatchOrigin(source.Identity.NameOf(_options.Source.Slot), history, _state.Store.Lease);
        foreach (var route in _routes)
        {
            route.Queue.Origin = origin;
            _monitors[route.Name].IsDetached = false;
            _monitors[route.Name].Reached(_state.LastSaved!.Checkpoints[route.Name].Resume);
        }

        // Routes that were detached on the last connection are dropped here, since all routes are sorted anew below.
        while (_toCatchUp.Reader.TryRead(out _))
        {
        }

        _main = new Dispatcher(_routes, _options.DetachAfter, OnDetached);
        var leader = _routes.MaxBy(route => (!route.Queue.IsClosed, route.Queued.Last))!;
        foreach (var route in _routes.Where(route => route != leader))
        {
            var isFarBehind = leader.Queued.Last.Lsn.Value > route.Queued.Last.Lsn.Value + FarBehind;
            if (route.Queue.IsClosed || (!_replaysForAll && isFarBehind))
                _main.Detach(route, "it is far behind the others");
        }

        _replaysForAll = false;
        return _main;

        Dictionary<string, Checkpoint> RewindRoutes() =>
            _routes.ToDictionary(route => route.Name, route => route.Rewind(source.SlotPosition));
    }

    /// <summary>Makes the next connection start where the slowest sink is.</summary>
    public void ReplayForAll() => _replaysForAll = true;

    /// <summary>Runs an action once a sink has acknowledged all that it has been given so far.</summary>
    public void AfterAcknowledgement(string sink, Action action)
    {
        var queue = _sinks.Find(known => known.Sink.Name == sink).Queue;
        queue.Add(new Slice { Acknowledged = action });
    }

    /// <summary>Waits until all that is queued is acknowledged.</summary>
    public Task DrainAsync(CancellationToken cancellationToken)
    {
        return Task.WhenAll(_sinks.Select(sink => DrainedAsync(sink.Queue)));

        Task DrainedAsync(SinkQueue queue) => queue.Removed.WaitUntilAsync(() => queue.IsEmpty || queue.IsClosed, cancellationToken);
    }

    /// <summary>
    /// Returns the sinks that have unacknowledged changes and keep no bookmark. Such a sink cannot refuse those changes if
    /// they arrive late, after another instance has taken over.
    /// </summary>
    public List<string> UnfencedWithChanges() => _sinks
        .Where(sink => sink.Queue.HasChanges && !sink.Guard.KeepsBookmark)
        .Select(sink => sink.Sink.Name)
        .ToList();

    public void WarnOfUnacknowledged()
    {
        foreach (var sink in _sinks.Where(sink => sink.Queue is { IsEmpty: false, IsClosed: false }))
            _logger.Notice($"The sink \"{sink.Sink.Name}\" has not acknowledged all its changes. The next run sends them again.");
    }

    public void Dispose() => _sinks.ForEach(sink => sink.Queue.Dispose());

    private async Task FeedAsync(SinkRegistration sink, SinkQueue queue, SinkWorker worker, CancellationToken cancellationToken)
    {
        try
        {
            await worker.RunAsync(cancellationToken);
        }
        catch (CdcException e) when (worker.Tried.IsCompleted && e is not (GapException or LeaseLostException))
        {
            Failure ??= e;
            _monitors[sink.Name].Stopped(e);
            queue.Close();
            if (_sinks.TrueForAll(other => other.Queue.IsClosed))
                throw;
            _logger.Problem(
                $"{e.Message} The other sinks go on, and the server keeps WAL for this one"
                + " until cdc is restarted with the cause removed.");
        }
    }

    private Route NewRoute(SinkRegistration sink, SinkQueue queue, Checkpoint start) => new(sink, queue, start)
    {
        Given = _state.Records[sink.Name].Held,
        Documents = sink.MayTakeDocuments ? _sinks.Find(known => known.Sink == sink).Guard.Documents : null,
        Admission = new TableAdmission(sink, _state.Backfills, _state.Catalog),
        OnIncomplete = (change, resume) =>
        {
            _state.Backfills.Observe(sink.Name, change, resume);
            var needsReread = sink.KeepsHistory
                && sink.NeedsWholeRow(change)
                && sink.Rules.OperationOf(change) is Operation.Insert or Operation.Update;
            if (needsReread)
                _state.Backfills.Reread(sink.Name, change, resume);
        },
    };

    private void OnDetached(Route route, string cause)
    {
        if (route.Queue.IsClosed)
            return;
        _monitors[route.Name].IsDetached = true;
        _logger.SinkDetached(route.Name, cause, route.Queued.Resume);
        _toCatchUp.Writer.TryWrite(route);
    }
}
