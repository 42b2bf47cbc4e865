namespace CdcService.Replication;

/// <summary>Something that a sink has wrong or lacks.</summary>
/// <param name="Table">The quoted name. Null for a message.</param>
/// <param name="Keys">The rows, as <see cref="RowKey"/>s. None when no key can say which, and so the whole table is in doubt.</param>
/// <param name="Message">A logical message that it missed.</param>
/// <param name="MayHaveExtraRows">For a whole table: whether it must be emptied first.</param>
internal sealed record Damage(string? Table, string[] Keys, MissedMessage? Message = null, bool MayHaveExtraRows = true);

internal sealed record MissedMessage(string Prefix, byte[] Content);

/// <summary>Asks the service to put a sink right. Rows are sent as they are by then, through the stream, so nothing newer is overwritten.</summary>
internal static class Mending
{
    private const int KeysPerRequest = 2000;

    public static async Task RequestAsync(StateStore store, string sink, IEnumerable<Damage> damages)
    {
        foreach (var same in damages.GroupBy(damage => damage.Table))
        {
            var request = new BackfillRequest(StateJson.Version, same.Key is null ? [] : [same.Key], sink, null, Clears: false);
            var requests = same.Key is null ? same.Select(damage => request with { Message = damage.Message })
                : same.Any(damage => damage.Keys.Length == 0) ? [request with { Clears = same.Any(damage => damage.MayHaveExtraRows) }]
                : same.SelectMany(damage => damage.Keys).Distinct().Chunk(KeysPerRequest).Select(keys => request with { Keys = keys });
            foreach (var each in requests)
                await store.PostAsync(each);
        }
    }
}
