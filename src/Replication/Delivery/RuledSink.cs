using CdcService.Replication.Events;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Delivery;

/// <summary>Gives a sink its changes in the shape that its rules ask for.</summary>
internal sealed class RuledSink(ISink inner, SinkRules rules) : ISink
{
    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var buffer = new ChangeBuffer();
        var changes = new PooledList<Change>(batch.Count);
        for (var i = 0; i < batch.Count; i++)
            changes.Add(rules.Apply(batch[i], buffer));
        var shaped = batch.With(changes);
        var acknowledgement = await inner.WriteAsync(shaped, cancellationToken);
        return Acknowledgement.When(ReleaseAsync(acknowledgement.Durable));

        // A sink that failed may still be reading the batch and its buffer, so they are then left to the garbage collector.
        async Task ReleaseAsync(Task durable)
        {
            await durable;
            shaped.Release();
            buffer.Release();
        }
    }

    public ValueTask DisposeAsync() => inner.DisposeAsync();
}
