using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>The sinks with their queues and workers. They outlive connections, so a reconnect repeats nothing.</summary>
internal sealed class SinkSet : IDisposable
{
    private readonly List<(SinkRegistration Sink, SinkQueue Queue, SinkWorker Worker)> _sinks = [];
    private readonly Checkpointer _checkpointer;
    private readonly ILogger _logger;

    public SinkSet(IEnumerable<SinkRegistration> sinks, Checkpointer checkpointer, ILogger logger)
    {
        (_checkpointer, _logger) = (checkpointer, logger);
        foreach (var sink in sinks)
        {
            var queue = new SinkQueue(sink);
            _sinks.Add((sink, queue, new SinkWorker(sink, queue, checkpoint => checkpointer.Acknowledge(sink.Name, checkpoint), logger)));
        }
    }

    public IEnumerable<SinkWorker> Workers => _sinks.Select(sink => sink.Worker);

    /// <summary>Null until the first connection has shown where each sink starts.</summary>
    public Dispatcher? Dispatcher { get; private set; }

    /// <summary>Saves the source of a new connection. A sink without a checkpoint starts at <paramref name="start"/>.</summary>
    public Dispatcher Begin(SourceIdentity source, Lsn start)
    {
        var names = _sinks.ConvertAll(sink => sink.Sink.Name);
        foreach (var removed in _checkpointer.State?.Checkpoints.Keys.Except(names) ?? [])
            _logger.Notice($"The sink \"{removed}\" is no longer configured, so its checkpoint is dropped. If it comes back, it is a new sink.");
        _checkpointer.Adopt(source, names, start);
        return Dispatcher ??= new Dispatcher(_sinks.ConvertAll(sink => new Route(sink.Sink, sink.Queue, _checkpointer.State!.Checkpoints[sink.Sink.Name])));
    }

    /// <summary>Waits until all that is queued is acknowledged.</summary>
    public Task DrainAsync(CancellationToken cancellationToken) =>
        Task.WhenAll(_sinks.Select(sink => sink.Queue.Removed.WaitUntilAsync(() => sink.Queue.IsEmpty, cancellationToken)));

    public void WarnOfUnacknowledged()
    {
        foreach (var sink in _sinks.Where(sink => !sink.Queue.IsEmpty))
            _logger.Notice($"The sink \"{sink.Sink.Name}\" has not acknowledged all its changes. The next run sends them again.");
    }

    public void Dispose() => _sinks.ForEach(sink => sink.Queue.Dispose());
}
