using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.Rules;

namespace CdcService.Replication.Delivery;

/// <summary>Gives a sink its changes in the shape that its rules ask for.</summary>
internal sealed class RuledSink(ISink inner, SinkRules rules) : ISink
{
    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var (buffer, changes) = (new ChangeBuffer(), new PooledList<Change>(batch.Count));
        for (var i = 0; i < batch.Count; i++)
            changes.Add(rules.Apply(batch[i], buffer));
        var shaped = batch.With(changes);
        return Acknowledgement.When(ReleaseAsync((await inner.WriteAsync(shaped, cancellationToken)).Durable));

        // After a failure the sink may still be reading them, so then they are left to the garbage collector.
        async Task ReleaseAsync(Task durable)
        {
            await durable;
            shaped.Release();
            buffer.Release();
        }
    }

    public ValueTask DisposeAsync() => inner.DisposeAsync();
}
