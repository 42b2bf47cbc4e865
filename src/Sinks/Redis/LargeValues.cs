using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>Refuses a value over the server's limit. The server itself would only close the connection, at every try.</summary>
internal static class LargeValues
{
    /// <summary>Keeps the change as a dead letter, or throws if the sink has none.</summary>
    public static async Task RefuseAsync(
        ChangeBatch batch, Change change, long bytes, RedisClient client, CancellationToken cancellationToken)
    {
        var message = $"The {change} has {bytes} bytes, and Redis takes at most {client.LargestValue}. "
            + "Raise its proto-max-bulk-len, or exclude the large column with a rule.";
        var refusal = new SinkException(message) { Position = change.Position };
        if (!await batch.TrySetAsideAsync(change, refusal, cancellationToken))
            throw refusal;
    }
}
