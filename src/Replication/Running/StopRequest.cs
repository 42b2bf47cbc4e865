namespace CdcService.Replication;

/// <summary>A request to stop, and the time that the sinks have to drain from then on.</summary>
internal sealed class StopRequest : IDisposable
{
    private readonly CancellationToken _requested;
    private readonly CancellationTokenSource _outOfTime = new();
    private readonly CancellationTokenSource _readingOver = new();
    private readonly CancellationTokenRegistration _registration;

    public StopRequest(TimeSpan drainTimeout, CancellationToken requested)
    {
        _requested = requested;
        _registration = requested.Register(() =>
        {
            _readingOver.CancelAfter(drainTimeout / 5);
            _outOfTime.CancelAfter(drainTimeout);
        });
    }

    public bool IsRequested => _requested.IsCancellationRequested;

    public CancellationTokenSource Or(CancellationToken cancellationToken) => CancellationTokenSource.CreateLinkedTokenSource(_requested, cancellationToken);

    /// <summary>A reader has a little of the time to finish its transaction. The rest is the sinks'.</summary>
    public CancellationTokenSource ReadingOverOr(CancellationToken cancellationToken) => CancellationTokenSource.CreateLinkedTokenSource(_readingOver.Token, cancellationToken);

    /// <summary>Waits until the sinks have acknowledged all they have, or are out of time.</summary>
    public async Task DrainAsync(SinkSet sinks, CancellationToken cancellationToken)
    {
        using var draining = CancellationTokenSource.CreateLinkedTokenSource(_outOfTime.Token, cancellationToken);
        await sinks.DrainAsync(draining.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        cancellationToken.ThrowIfCancellationRequested();
    }

    public void Dispose()
    {
        _registration.Dispose();
        _readingOver.Dispose();
        _outOfTime.Dispose();
    }
}
