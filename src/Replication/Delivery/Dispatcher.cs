using System.Diagnostics;
using CdcService.Replication.Events;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Offers one stream's buffers to the routes that are attached to it. Waiting for room here is the backpressure that
/// leaves a backlog in the WAL. A route that keeps the others waiting is detached, to catch up by itself.
/// </summary>
/// <param name="routes">The routes that start attached.</param>
/// <param name="detachAfter">How long a stalled sink may hold up the others.</param>
/// <param name="detached">Is called with a route that was detached, and the reason.</param>
internal sealed class Dispatcher(IEnumerable<Route> routes, TimeSpan detachAfter, Action<Route, string> detached)
{
    // A sink that is only slow may hold up the others this many times as long as a stalled one, since a stream of its own
    // makes the server decode the WAL a second time.
    private const int PatienceWithSlow = 6;
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);

    // This numbers copied rows. It starts from the clock, so that their ids stay unique across restarts as long as fewer
    // than ten million are made a second.
    private static long _sequence = DateTime.UtcNow.Ticks;

    private readonly Lock _lock = new();
    private readonly SemaphoreSlim _placing = new(1);
    private Route[] _routes = [.. routes];
    private ChangeWindow? _window;
    private Position _reached;
    private long _blockedTicks;

    public StreamGate Gate { get; } = new();

    public IReadOnlyList<Route> Routes => _routes;

    /// <summary>How long the stream has waited for room in the queues, in all.</summary>
    public TimeSpan Blocked => TimeSpan.FromTicks(Interlocked.Read(ref _blockedTicks));

    /// <summary>The end of the last buffer that was, or is being, dispatched.</summary>
    public Position Reached
    {
        get
        {
            lock (_lock)
                return _reached;
        }
    }

    /// <summary>Call it before each new stream. Returns where the stream starts: the checkpoint that all routes have reached.</summary>
    public Checkpoint Restart()
    {
        Array.ForEach(_routes, route => route.Interrupt());
        var resume = _routes.Min(route => route.Queued.Resume);
        var last = _routes.Min(route => route.Queued.Last);
        var start = new Checkpoint(resume, last);
        lock (_lock)
            _reached = start.Last;
        return start;
    }

    public async ValueTask DispatchAsync(
        ChangeBuffer buffer, Checkpoint reached, bool isMidTransaction, CancellationToken cancellationToken)
    {
        cancellationToken.ThrowIfCancellationRequested();
        Route[] attached;
        lock (_lock)
        {
            _reached = Position.Max(_reached, reached.Last);
            attached = _routes;
            _window?.Observe(buffer);
        }

        buffer.IsShared = attached.Length > 1;
        foreach (var route in attached)
        {
            if (buffer.Count == 0 || await MakeRoomAsync(route, detachesSlow: true, cancellationToken))
                route.Offer(buffer, reached, isMidTransaction);
        }
    }

    /// <summary>
    /// Gives copied rows their positions, and queues them for some sinks. The stream must be paused.
    /// Returns the sinks that got the rows.
    /// </summary>
    public async Task<List<string>> PlaceAsync(ChangeBuffer rows, List<string> sinks, CancellationToken cancellationToken)
    {
        await _placing.WaitAsync(cancellationToken);
        try
        {
            var position = Reached;
            var firstSequence = Interlocked.Add(ref _sequence, rows.Count) - rows.Count;
            rows.Place(position with { Sequence = firstSequence });
            rows.IsShared = sinks.Count > 1;
            var served = new List<string>();
            foreach (var route in _routes.Where(route => sinks.Contains(route.Name) && Serves(route.Name)))
            {
                if (!await MakeRoomAsync(route, detachesSlow: false, cancellationToken))
                    continue;
                route.OfferCopied(rows);
                served.Add(route.Name);
            }

            return served;
        }
        finally
        {
            _placing.Release();
        }
    }

    /// <summary>Whether a sink is exactly where this stream is. One that has just rejoined may be ahead.</summary>
    public bool Serves(string sink) => Array.Exists(_routes, route => route.Name == sink && route.Queued.Last <= Reached);

    public void SetWindow(ChangeWindow? window)
    {
        lock (_lock)
            _window = window;
    }

    /// <summary>Attaches a route, unless it still lacks something that this stream has passed.</summary>
    public bool TryAttach(Route route)
    {
        lock (_lock)
        {
            if (route.Queued.Last < _reached)
                return false;
            Attach(route);
            return true;
        }
    }

    /// <summary>Attaches a route wherever it stands. If it is behind, the stream must be restarted before it dispatches again.</summary>
    public void Attach(Route route)
    {
        route.HeldOthersUp = TimeSpan.Zero;
        lock (_lock)
            _routes = [.. _routes, route];
    }

    public void Detach(Route route, string cause)
    {
        lock (_lock)
            _routes = Array.FindAll(_routes, other => other != route);
        route.Interrupt();
        detached(route, cause);
    }

    /// <summary>Waits until a route's queue has room. Returns false if the route was detached instead.</summary>
    private async ValueTask<bool> MakeRoomAsync(Route route, bool detachesSlow, CancellationToken cancellationToken)
    {
        if (route.Queue.IsEmpty)
            route.HeldOthersUp = TimeSpan.Zero;
        var stalled = TimeSpan.Zero;
        for (var removed = route.Queue.Removed.Next; !route.Queue.HasRoom; removed = route.Queue.Removed.Next)
        {
            var starvesOthers = Array.Exists(_routes, other => other != route && other.Queue is { IsEmpty: true, IsClosed: false });
            var isStalled = stalled >= detachAfter;
            if (starvesOthers && (route.Queue.IsClosed || isStalled || (detachesSlow && IsTooSlow(route))))
            {
                Detach(route, isStalled ? "it acknowledges nothing" : "it is slower than the others");
                return false;
            }

            var start = Stopwatch.GetTimestamp();
            await removed.WaitAsync(Tick, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            cancellationToken.ThrowIfCancellationRequested();
            var waited = Stopwatch.GetElapsedTime(start);
            Interlocked.Add(ref _blockedTicks, waited.Ticks);
            stalled = removed.IsCompleted ? TimeSpan.Zero : stalled + waited;
            if (starvesOthers && detachesSlow)
                route.HeldOthersUp += waited;
        }

        return true;
    }

    private bool IsTooSlow(Route route) => route.HeldOthersUp >= PatienceWithSlow * detachAfter;
}
