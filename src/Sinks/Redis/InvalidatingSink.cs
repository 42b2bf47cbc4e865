using CdcService.Replication;
using Microsoft.Extensions.Logging;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>Deletes an application's keys. Deleting a key twice, late or out of order does no harm, so it keeps no bookmark.</summary>
internal sealed partial class InvalidatingSink(string name, RedisClient client, Invalidations invalidations, ILogger logger) : ISink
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
            await SweepAsync(pattern, cancellationToken);
        return Acknowledgement.When(client.DeleteAsync(keys.Select(key => (RedisKey)key), cancellationToken));
    }

    public ValueTask DisposeAsync() => client.DisposeAsync();

    [LoggerMessage(LogLevel.Information, "The sink \"{Sink}\" deleted the {Count} key(s) that match {Pattern}")]
    private static partial void Swept(ILogger logger, string sink, long count, string pattern);

    private async Task SweepAsync(string pattern, CancellationToken cancellationToken)
    {
        var count = 0L;
        await foreach (var found in client.ScanAsync(pattern, cancellationToken))
            count += await client.DeleteAsync(found, cancellationToken);
        Swept(logger, name, count, pattern);
    }
}
