using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>Deletes an application's keys. Deleting a key twice, late or out of order does no harm, so it keeps no bookmark.</summary>
internal sealed class InvalidatingSink(RedisClient client, Invalidations invalidations) : ISink
{
    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var keys = new HashSet<string>();
        var patterns = new HashSet<string>();
        foreach (var change in batch)
        {
            if (change.Operation is not (Operation.Message or Operation.Ddl))
                invalidations.Add(change, keys, patterns);
        }

        foreach (var pattern in patterns)
        {
            await foreach (var found in client.ScanAsync(pattern, cancellationToken))
                await client.DeleteAsync(found, cancellationToken);
        }

        return Acknowledgement.When(client.DeleteAsync(keys.Select(key => (RedisKey)key), cancellationToken));
    }

    public ValueTask DisposeAsync() => client.DisposeAsync();
}
