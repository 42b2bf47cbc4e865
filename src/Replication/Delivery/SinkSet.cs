using System.Threading.Channels;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>The sinks with their queues, workers and routes. They outlive connections, so a reconnect repeats nothing.</summary>
internal sealed class SinkSet : IDisposable
{
    // Replaying more of the log than this for one sink's sake would keep the others waiting noticeably.
    private const ulong FarBehind = 64 * 1024 * 1024;

    private readonly List<(SinkRegistration Sink, SinkQueue Queue, SinkWorker Worker)> _sinks = [];
    private readonly Channel<Route> _toCatchUp = Channel.CreateUnbounded<Route>();
    private readonly PipelineOptions _options;
    private readonly Checkpointer _checkpointer;
    private readonly PipelineMonitor _monitor;
    private readonly ILogger _logger;
    private List<Route> _routes = [];
    private Dispatcher? _main;
    private bool _replaysForAll;

    public SinkSet(PipelineOptions options, Checkpointer checkpointer, PipelineMonitor monitor, ILogger logger)
    {
        (_options, _checkpointer, _monitor, _logger) = (options, checkpointer, monitor, logger);
        foreach (var sink in options.Sinks)
        {
            var queue = new SinkQueue(sink);
            var watch = monitor.Sinks[sink.Name];
            watch.Begin(queue, checkpointer.State?.PositionOf(sink.Name), checkpointer.State?.Sinks?.GetValueOrDefault(sink.Name));
            _sinks.Add((sink, queue, new SinkWorker(sink, token => sink.OpenAsync(options.Source, token), queue, watch, Acknowledged, logger)));

            void Acknowledged(Checkpoint checkpoint, bool hadChanges)
            {
                watch.Reached(checkpoint.Resume);
                checkpointer.Acknowledge(sink.Name, checkpoint, hadChanges);
            }
        }
    }

    /// <summary>Completes when each sink has opened, or failed to in a way that is retried.</summary>
    public Task Tried => Task.WhenAll(_sinks.Select(sink => sink.Worker.Tried));

    /// <summary>Whether there has been a connection in this run.</summary>
    public bool HasBegun => _main is not null;

    /// <summary>Why the first sink that stopped for good did so.</summary>
    public CdcException? Failure { get; private set; }

    /// <summary>The routes that were detached from the main stream.</summary>
    public ChannelReader<Route> ToCatchUp => _toCatchUp.Reader;

    /// <summary>The last change that any sink was given. The server's history must include it.</summary>
    public Lsn Furthest => _routes.Count > 0 ? _routes.Max(route => route.Queued.Last.Lsn) : default;

    /// <summary>Whether each sink that has not stopped is on the main stream, with no copy left to finish.</summary>
    public bool AreInStep => _routes.TrueForAll(route => route.Queue.IsClosed || (_main!.Routes.Contains(route) && _checkpointer.Book.IsIdleFor(route.Name)));

    /// <summary>Feeds the sinks. One that fails for good stops alone, unless it is the last or never opened.</summary>
    public Task RunAsync(CancellationToken cancellationToken) => TaskGroup.RunAsync(
        token => Task.Delay(Timeout.Infinite, token),
        _sinks.Select(sink => new Func<CancellationToken, Task>(async token =>
        {
            try
            {
                await sink.Worker.RunAsync(token);
            }
            catch (CdcException e) when (sink.Worker.Tried.IsCompleted)
            {
                Failure ??= e;
                _monitor.Sinks[sink.Sink.Name].Stopped(e);
                sink.Queue.Close();
                if (_sinks.TrueForAll(other => other.Queue.IsClosed))
                    throw;
                _logger.Problem($"{e.Message} The other sinks go on, and the server keeps WAL for this one until cdc is restarted with the cause removed.");
            }
        })),
        cancellationToken);

    /// <summary>Saves the source of a new connection, and sorts the routes for it. A sink without a checkpoint starts at <paramref name="start"/>.</summary>
    public async Task<Dispatcher> BeginAsync(SourceIdentity source, Lsn start)
    {
        var names = _sinks.ConvertAll(sink => sink.Sink.Name);
        foreach (var removed in _checkpointer.State?.Checkpoints.Keys.Except(names) ?? [])
            _logger.Notice($"The sink \"{removed}\" is no longer configured, so its checkpoint is dropped. If it comes back, it is a new sink.");
        await _checkpointer.AdoptAsync(source, names, start);
        foreach (var (sink, queue, _) in _sinks)
        {
            queue.Source = (source.Epoch, $"{source.SystemId}/{source.Database}/{_options.Source.Slot}");
            _monitor.Sinks[sink.Name].IsDetached = false;
            _monitor.Sinks[sink.Name].Reached(_checkpointer.State!.Checkpoints[sink.Name].Resume);
        }


        if (_main is null)
        {
            _routes = _sinks.ConvertAll(sink => new Route(sink.Sink, sink.Queue, _checkpointer.State!.Checkpoints[sink.Sink.Name])
            {
                OnIncomplete = (change, resume) => _checkpointer.Book.Observe(sink.Sink.Name, change, resume),
            });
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

    public void WarnOfUnacknowledged()
    {
        foreach (var sink in _sinks.Where(sink => sink.Queue is { IsEmpty: false, IsClosed: false }))
            _logger.Notice($"The sink \"{sink.Sink.Name}\" has not acknowledged all its changes. The next run sends them again.");
    }

    public void Dispose() => _sinks.ForEach(sink => sink.Queue.Dispose());

    private void OnDetached(Route route, string cause)
    {
        if (route.Queue.IsClosed)
            return;
        _monitor.Sinks[route.Name].IsDetached = true;
        _logger.SinkDetached(route.Name, cause, route.Queued.Resume);
        _toCatchUp.Writer.TryWrite(route);
    }
}
