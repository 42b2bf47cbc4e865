namespace CdcService.Replication;

/// <summary>Offers each buffer to every route. Waiting for room here is the backpressure that leaves a backlog in the WAL.</summary>
internal sealed class Dispatcher(IReadOnlyList<Route> routes)
{
    /// <summary>What every route has. A stream starts there.</summary>
    public Checkpoint Slowest => new(routes.Min(route => route.Queued.Resume), routes.Min(route => route.Queued.Last));

    /// <summary>The last change that any route has. The server's history must include it.</summary>
    public Lsn Furthest => routes.Max(route => route.Queued.Last.Lsn);

    /// <summary>Call it when a stream has ended.</summary>
    public void Interrupt()
    {
        foreach (var route in routes)
            route.Interrupt();
    }

    public async ValueTask DispatchAsync(ChangeBuffer buffer, Checkpoint reached, bool isMidTransaction, CancellationToken cancellationToken)
    {
        cancellationToken.ThrowIfCancellationRequested();
        foreach (var route in routes)
        {
            if (buffer.Count > 0 && !route.Queue.HasRoom)
                await route.Queue.Removed.WaitUntilAsync(() => route.Queue.HasRoom, cancellationToken);
            route.Offer(buffer, reached, isMidTransaction);
        }
    }
}
