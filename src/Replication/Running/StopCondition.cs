using CdcService.Replication.Delivery;

namespace CdcService.Replication.Running;

/// <summary>
/// Decides when a run ends: on request, or once it has caught up. After a request, the sinks have a set time to drain.
/// </summary>
internal sealed class StopCondition : IDisposable
{
    private readonly CancellationToken _requested;
    private readonly CancellationTokenSource _outOfTime = new();
    private readonly CancellationTokenSource _readingOver = new();
    private readonly CancellationTokenRegistration _registration;

    public StopCondition(TimeSpan drainTimeout, CancellationToken requested)
    {
        _requested = requested;
        _registration = requested.Register(() =>
        {
            _readingOver.CancelAfter(drainTimeout / 5);
            _outOfTime.CancelAfter(drainTimeout);
        });
    }

    /// <summary>Whether the run ends by itself once it has passed <see cref="Target"/>.</summary>
    public bool UntilCaughtUp { get; init; }

    /// <summary>With <see cref="UntilCaughtUp"/>, the end of the log at the first connection.</summary>
    public Lsn? Target { get; set; }

    public bool IsRequested => _requested.IsCancellationRequested;

    /// <summary>Returns a source that is cancelled by the request to stop, or by the given token.</summary>
    public CancellationTokenSource Or(CancellationToken cancellationToken) =>
        CancellationTokenSource.CreateLinkedTokenSource(_requested, cancellationToken);

    /// <summary>
    /// Like <see cref="Or"/>, but a reader first gets a fifth of the drain timeout to finish its transaction. The rest of
    /// that time is left for the sinks.
    /// </summary>
    public CancellationTokenSource ReadingOverOr(CancellationToken cancellationToken) =>
        CancellationTokenSource.CreateLinkedTokenSource(_readingOver.Token, cancellationToken);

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
