using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>
/// Hands live changes to subscribers in this process, which may come and go. A change is acknowledged once it is in their
/// queues, so a subscriber gets no existing rows, and no change that the hub handed out before it subscribed.
/// </summary>
public sealed class ChangeHub
{
    private readonly List<ChangeSubscription> _subscriptions = [];
    private (bool IsClosed, Exception? Cause) _end;

    internal ChangeHub()
    {
    }

    /// <summary>Starts to queue changes. Dispose the result to leave.</summary>
    /// <param name="whenSlow">What happens when the queue is full.</param>
    /// <param name="capacity">How many changes it holds.</param>
    public ChangeSubscription Subscribe(WhenSlow whenSlow, int capacity = 1000)
    {
        ArgumentOutOfRangeException.ThrowIfLessThan(capacity, 1);
        var subscription = new ChangeSubscription(whenSlow, capacity);
        lock (_subscriptions)
        {
            _subscriptions.Add(subscription);
            if (_end.IsClosed)
                subscription.Close(_end.Cause);
        }

        return subscription;
    }

    internal SinkRegistration Register() => new("subscribers", _ => new ValueTask<ISink>(new Sink(this)))
    {
        Rules = { SkippedOperations = { Operation.Read } },
    };

    internal void Follow(Pipeline pipeline)
    {
        var wasCutOff = false;
        pipeline.Monitor.Entered += phase =>
        {
            if (phase == PipelinePhase.Reconnecting)
            {
                wasCutOff = true;
            }
            else if (phase == PipelinePhase.Streaming && wasCutOff)
            {
                Open().ForEach(subscription => subscription.TellOfReconnect());
                wasCutOff = false;
            }
        };
    }

    internal void Close(Exception? cause)
    {
        lock (_subscriptions)
            _end = (true, cause);
        Open().ForEach(subscription => subscription.Close(cause));
    }

    private List<ChangeSubscription> Open()
    {
        lock (_subscriptions)
        {
            _subscriptions.RemoveAll(subscription => subscription.IsClosed);
            return [.. _subscriptions];
        }
    }

    private sealed class Sink(ChangeHub hub) : ISink
    {
        public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
        {
            var subscriptions = hub.Open();
            if (subscriptions.Count > 0)
            {
                var changes = batch.Copy();
                await Task.WhenAll(subscriptions.Select(subscription => subscription.AddAsync(changes, cancellationToken)));
            }

            return Acknowledgement.Now;
        }

        public ValueTask DisposeAsync() => default;
    }
}
