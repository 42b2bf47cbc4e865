namespace CdcService.Replication;

/// <summary>A request to stop, and the time that the sinks have to drain from then on.</summary>
internal sealed class StopRequest : IDisposable
{
    private readonly CancellationToken _requested;
    private readonly CancellationTokenSource _outOfTime = new();
    private readonly CancellationTokenRegistration _registration;

    public StopRequest(TimeSpan drainTimeout, CancellationToken requested)
    {
        _requested = requested;
        _registration = requested.Register(() => _outOfTime.CancelAfter(drainTimeout));
    }

    public bool IsRequested => _requested.IsCancellationRequested;

    public CancellationTokenSource Or(CancellationToken cancellationToken) => CancellationTokenSource.CreateLinkedTokenSource(_requested, cancellationToken);

    public CancellationTokenSource OutOfTimeOr(CancellationToken cancellationToken) => CancellationTokenSource.CreateLinkedTokenSource(_outOfTime.Token, cancellationToken);

    /// <summary>Waits until the sinks have acknowledged all they have, or are out of time.</summary>
    public async Task DrainAsync(SinkSet sinks, CancellationToken cancellationToken)
    {
        using var draining = OutOfTimeOr(cancellationToken);
        await sinks.DrainAsync(draining.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        cancellationToken.ThrowIfCancellationRequested();
    }

    public void Dispose()
    {
        _registration.Dispose();
        _outOfTime.Dispose();
    }
}
