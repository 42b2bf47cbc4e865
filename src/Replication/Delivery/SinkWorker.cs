using System.Diagnostics;
using System.Threading.Channels;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Delivery;

/// <summary>Feeds one sink from its queue. After a failure it opens a new sink and starts again at the last acknowledgement.</summary>
internal sealed class SinkWorker(
    SinkRegistration registration,
    SinkGuard? guard,
    SinkQueue queue,
    SinkMonitor monitor,
    Action<Checkpoint, bool> acknowledged,
    ILogger logger)
{
    private readonly Backoff _backoff = new(TimeSpan.FromMilliseconds(100), TimeSpan.FromSeconds(10));
    private readonly TaskCompletionSource _tried = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private bool _isFailing;

    /// <summary>Completes when the sink has opened, or failed to in a way that is retried.</summary>
    public Task Tried => _tried.Task;

    /// <summary>Runs until it is cancelled, or the sink fails for good.</summary>
    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            try
            {
                await DeliverOrSetAsideAsync(cancellationToken);
            }
            catch (SinkException e)
            {
                var change = e.Position is { } position ? $" at event {position}" : "";

                // Only a sink from a configuration file has a type, and that setting.
                var wayOn = e.Position is not null && registration is { DeadLetter: null, Type: not null }
                    ? " To go on without this event, give the sink a deadLetters directory."
                    : "";
                throw new CdcException(CdcErrorKind.Failure, $"The sink \"{registration.Name}\" stopped{change}: {e.Message}{wayOn}", e);
            }
            catch (Exception e) when (!cancellationToken.IsCancellationRequested && e is not CdcException)
            {
                var pause = _backoff.Next();
                _isFailing = true;
                monitor.Failed(e);
                _tried.TrySetResult();
                logger.SinkFailed(registration.Name, e.Message.TrimEnd('.'), pause.TotalSeconds);
                await Task.Delay(pause, cancellationToken);
            }

            queue.Rewind();
            monitor.Rewound();
        }
    }

    private async Task DeliverOrSetAsideAsync(CancellationToken cancellationToken)
    {
        try
        {
            await DeliverAsync(cancellationToken);
        }
        catch (SinkException e) when (e.Position is { } position && registration.DeadLetter is { } deadLetter)
        {
            var isDocument = guard is not null && await guard.Documents.SetAsideAsync(position, KeepAsync);
            if (!isDocument && !await queue.SetAsideAsync(position, KeepAsync))
                throw;
            monitor.DeadLettered(position);

            // A sink may have failed a few times to find the change to blame. That must not slow its search for the next.
            _backoff.Reset();
            logger.DeadLettered(registration.Name, position, e.Message);

            ValueTask KeepAsync(Change change)
            {
                var shaped = registration.Rules.Apply(change, new ChangeBuffer(), passesIfUnknown: true);
                return deadLetter(shaped, e, cancellationToken);
            }
        }
    }

    /// <summary>Keeps a change that the sink has set aside itself, while it goes on with its batch.</summary>
    private async ValueTask SetAsideAsync(Change change, SinkException refusal, CancellationToken cancellationToken)
    {
        await registration.DeadLetter!(change, refusal, cancellationToken);
        monitor.DeadLettered(change.Position);
        logger.DeadLettered(registration.Name, change.Position, refusal.Message);
    }

    private async Task DeliverAsync(CancellationToken cancellationToken)
    {
        var sink = await (guard?.OpenAsync(cancellationToken) ?? registration.OpenAsync(cancellationToken));
        _tried.TrySetResult();
        var inFlight = Channel.CreateUnbounded<InFlight>(new UnboundedChannelOptions { SingleReader = true });
        using var attempt = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        var writing = Task.CompletedTask;
        var watching = Task.CompletedTask;
        var keeper = sink as IBookmarkSink;
        try
        {
            if (guard is not null)
                sink = await guard.CheckAsync(sink, attempt.Token);
            monitor.Opened();
            writing = Task.Run(() => WriteAsync(sink, inFlight.Writer, attempt.Token), CancellationToken.None);
            if (keeper is not null)
                watching = WatchAsync(keeper, inFlight.Writer, attempt.Token);

            // Acknowledgements count in order: a later one is worth nothing while an earlier one is missing.
            await foreach (var (batch, durable, span) in inFlight.Reader.ReadAllAsync(cancellationToken))
            {
                using (span)
                {
                    // The span keeps the error status only if the wait throws.
                    span?.SetStatus(ActivityStatusCode.Error);
                    await durable.WaitAsync(cancellationToken);
                    span?.SetStatus(ActivityStatusCode.Unset);
                }

                monitor.Delivered(batch);
                if (batch.Count > 0 && batch.Substitute?.Last != default(Position))
                    guard?.Acknowledged(batch);
                queue.Acknowledge(batch, acknowledged);
                guard?.Documents.ForgetSetAside();
                if (_isFailing && batch.Count > 0)
                {
                    _isFailing = false;
                    _backoff.Reset();
                    logger.SinkRecovered(registration.Name);
                }
            }
        }
        finally
        {
            await attempt.CancelAsync();
            await writing.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            await watching;

            // A failure to close is ignored, since it would hide the more telling failure that led here.
            var closing = Task.Run(() => sink.DisposeAsync().AsTask(), CancellationToken.None);
            await closing.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
    }

    private async Task WriteAsync(ISink sink, ChannelWriter<InFlight> inFlight, CancellationToken cancellationToken)
    {
        while (true)
        {
            var ready = queue.Ready.Next;
            if (queue.TakeBatch() is not { } batch)
            {
                if (guard?.Reindexing is { } reindexing && !await TryTendAsync(reindexing, inFlight, cancellationToken))
                    return;
                await ready.WaitAsync(cancellationToken);
                continue;
            }

            if (registration.DeadLetter is not null)
                batch.SetAside = SetAsideAsync;
            var span = monitor.Sending(batch);
            try
            {
                cancellationToken.ThrowIfCancellationRequested();
                var acknowledgement = batch.Count == 0 ? Acknowledgement.Now : await sink.WriteAsync(batch, cancellationToken);
                inFlight.TryWrite(new(batch, acknowledgement.Durable, span));
                if (acknowledgement.Durable.IsFaulted)
                    return;
            }
            catch (Exception e)
            {
                // The failure is queued behind the earlier batches, so that those can still be acknowledged.
                inFlight.TryWrite(new(batch, Task.FromException(e), span));
                return;
            }
        }
    }

    private static async ValueTask<bool> TryTendAsync(
        ReindexingSink sink, ChannelWriter<InFlight> inFlight, CancellationToken cancellationToken)
    {
        try
        {
            await sink.TendAsync(cancellationToken);
            return true;
        }
        catch (Exception e)
        {
            // The reader gets the failure once it has had the earlier batches.
            inFlight.TryComplete(e);
            return false;
        }
    }

    private static async Task WatchAsync(IBookmarkSink sink, ChannelWriter<InFlight> inFlight, CancellationToken cancellationToken)
    {
        try
        {
            await sink.WatchAsync(cancellationToken);
        }
        catch (Exception e)
        {
            inFlight.TryComplete(e);
        }
    }

    private readonly record struct InFlight(ChangeBatch Batch, Task Durable, Activity? Span);
}
