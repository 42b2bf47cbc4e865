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

    public SinkSet(PipelineOptions options, PipelineState state, Checkpointer checkpointer, IReadOnlyDictionary<string, SinkMonitor> monitors, Waits waits, ILogger logger)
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
            var guard = new SinkGuard(sink, options.Source, state, checkpointer, _connected.Task, waits, logger);
            _sinks.Add((sink, queue, new SinkWorker(sink, guard, queue, watch, Acknowledged, logger), guard));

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
    public IEnumerable<Bookmark> Given => _routes.Count > 0 ? _routes.Select(route => route.Given) : _state.Records.Values.Select(record => record.Held);

    /// <summary>Whether each sink that has not stopped is checked and on the main stream, with no copy left to finish for changes up to a position.</summary>
    public bool AreInStep(Lsn upTo) => _routes.Zip(_sinks).All(each =>
        each.First.Queue.IsClosed || (each.Second.Guard.IsChecked && _main!.Routes.Contains(each.First) && _state.Backfills.IsIdleFor(each.First.Name, upTo)));

    /// <summary>Whether a sink is open and checked, and has not stopped.</summary>
    public bool IsWorking(string name) => _sinks.Exists(sink => sink.Sink.Name == name && sink.Guard.IsChecked && !sink.Queue.IsClosed);

    public bool HasStopped(string name) => _sinks.Exists(sink => sink.Sink.Name == name && sink.Queue.IsClosed);

    /// <summary>Lets the sinks check their destinations, once the source is checked and its tables are known.</summary>
    public void Connected(ServerInfo server) => _connected.TrySetResult(server);

    /// <summary>Feeds the sinks. One that fails for good stops alone, unless it is the last or never opened.</summary>
    public Task RunAsync(CancellationToken cancellationToken) => TaskGroup.RunAsync(
        token => Task.Delay(Timeout.Infinite, token),
        _sinks.Select(sink => new Func<CancellationToken, Task>(async token =>
        {
            try
            {
                await sink.Worker.RunAsync(token);
            }
            catch (CdcException e) when (sink.Worker.Tried.IsCompleted && e is not (GapException or LeaseLostException))
            {
                Failure ??= e;
                _monitors[sink.Sink.Name].Stopped(e);
                sink.Queue.Close();
                if (_sinks.TrueForAll(other => other.Queue.IsClosed))
                    throw;
                _logger.Problem($"{e.Message} The other sinks go on, and the server keeps WAL for this one until cdc is restarted with the cause removed.");
            }
        })),
        cancellationToken);

    /// <summary>Saves the source of a new connection, and sorts the routes for it. A sink without a checkpoint starts where the slot stands.</summary>
    public async Task<Dispatcher> BeginAsync(PreparedSource source)
    {
        var names = _sinks.ConvertAll(sink => sink.Sink.Name);
        foreach (var removed in _state.LastSaved?.Checkpoints.Keys.Except(names) ?? [])
            _logger.Notice($"The sink \"{removed}\" is no longer configured, so its checkpoint is dropped. If it comes back, it is a new sink.");
        var history = source.Identity.HistoryOf(_state.Identity.Id!, _options.Source.Slot);
        var hasRestarted = _state.LastSaved is { Source.StartedAt: not 0 and var startedAt } && startedAt != source.Identity.StartedAt;
        if (_main is null)
        {
            var checkpoints = _checkpointer.Begin(names, history, source.SlotPosition, isNewSlot: source.NewSlot is not null);
            _routes = _sinks.ConvertAll(sink => NewRoute(sink.Sink, sink.Queue, checkpoints[sink.Sink.Name]));
        }

        if (hasRestarted)
            await _checkpointer.RewindAsync(() => _routes.ToDictionary(route => route.Name, route => route.Rewind(source.SlotPosition)));
        await _checkpointer.AdoptAsync(source.Identity, history);
        var origin = new BatchOrigin(source.Identity.NameOf(_options.Source.Slot), history, _state.Store.Lease);
        foreach (var route in _routes)
        {
            route.Queue.Origin = origin;
            _monitors[route.Name].IsDetached = false;
            _monitors[route.Name].Reached(_state.LastSaved!.Checkpoints[route.Name].Resume);
        }

        while (_toCatchUp.Reader.TryRead(out _))
        {
        }

        _main = new Dispatcher(_routes, _options.DetachAfter, OnDetached);
        var leader = _routes.MaxBy(route => (!route.Queue.IsClosed, route.Queued.Last))!;
        foreach (var route in _routes.Where(route => route != leader))
        {
            if (route.Queue.IsClosed || (!_replaysForAll && leader.Queued.Last.Lsn.Value > route.Queued.Last.Lsn.Value + FarBehind))
                _main.Detach(route, "it is far behind the others");
        }

        _replaysForAll = false;
        return _main;
    }

    /// <summary>Makes the next connection start where the slowest sink is.</summary>
    public void ReplayForAll() => _replaysForAll = true;

    /// <summary>Runs an action once a sink has acknowledged all that it has been given so far.</summary>
    public void AfterAcknowledgement(string sink, Action action) => _sinks.Find(known => known.Sink.Name == sink).Queue.Add(new Slice { Acknowledged = action });

    /// <summary>Waits until all that is queued is acknowledged.</summary>
    public Task DrainAsync(CancellationToken cancellationToken) =>
        Task.WhenAll(_sinks.Select(sink => sink.Queue.Removed.WaitUntilAsync(() => sink.Queue.IsEmpty || sink.Queue.IsClosed, cancellationToken)));

    /// <summary>The sinks that have unacknowledged changes, and no bookmark by which to refuse them once they are stale.</summary>
    public List<string> UnfencedWithChanges() => [.. _sinks.Where(sink => sink.Queue.HasChanges && !sink.Guard.KeepsBookmark).Select(sink => sink.Sink.Name)];

    public void WarnOfUnacknowledged()
    {
        foreach (var sink in _sinks.Where(sink => sink.Queue is { IsEmpty: false, IsClosed: false }))
            _logger.Notice($"The sink \"{sink.Sink.Name}\" has not acknowledged all its changes. The next run sends them again.");
    }

    public void Dispose() => _sinks.ForEach(sink => sink.Queue.Dispose());

    private Route NewRoute(SinkRegistration sink, SinkQueue queue, Checkpoint start) => new(sink, queue, start)
    {
        Given = _state.Records[sink.Name].Held,
        Admission = new TableAdmission(sink, _state.Backfills, _state.Catalog),
        OnIncomplete = (change, resume) =>
        {
            _state.Backfills.Observe(sink.Name, change, resume);
            if (sink.KeepsHistory && sink.NeedsWholeRow(change) && sink.Rules.OperationOf(change) is Operation.Insert or Operation.Update)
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
