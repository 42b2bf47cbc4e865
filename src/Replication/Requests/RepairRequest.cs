using CdcService.Replication.Copying;
using CdcService.Replication.State;
using CdcService.Replication.Storage;

namespace CdcService.Replication.Requests;

/// <summary>Something that a sink has wrong or lacks.</summary>
/// <param name="Table">The quoted name. Null for a message or a removal.</param>
/// <param name="Keys">The rows, as <see cref="RowKey"/>s. Empty if no key can name them, so that the whole table is in doubt.</param>
/// <param name="Message">A logical message that the sink missed.</param>
/// <param name="MayHaveExtraRows">For a whole table: whether it must be emptied first.</param>
/// <param name="Removal">Rows that must be removed from the sink.</param>
internal sealed record Damage(
    string? Table, string[] Keys, MissedMessage? Message = null, bool MayHaveExtraRows = true, Removal? Removal = null);

/// <summary>
/// Asks the service to repair a sink. Each row is sent as it is by then, through the stream, so nothing newer is overwritten.
/// </summary>
internal static class RepairRequest
{
    private const int KeysPerRequest = 2000;

    public static async Task RequestAsync(StateStore store, string sink, IEnumerable<Damage> damages)
    {
        foreach (var same in damages.GroupBy(damage => damage.Table))
        {
            var request = new BackfillRequest(StateJson.Version, same.Key is null ? [] : [same.Key], sink, null, Clears: false);
            var requests = same.Key is null ? same.SelectMany(damage => OfEvents(request, damage)) : OfRows(request, [.. same]);
            foreach (var each in requests)
                await store.PostAsync(each);
        }
    }

    private static IEnumerable<BackfillRequest> OfEvents(BackfillRequest request, Damage damage)
    {
        if (damage.Removal is not { Keys: { } keys } removal)
            return [request with { Message = damage.Message, Removal = damage.Removal }];
        return keys
            .Chunk(KeysPerRequest)
            .Select(some => request with { Removal = removal with { Keys = some } });
    }

    /// <summary>
    /// Returns the requests for one table. A whole copy that does not empty the table first leaves the extra rows, so the
    /// requests by key are still needed beside it.
    /// </summary>
    private static IEnumerable<BackfillRequest> OfRows(BackfillRequest request, List<Damage> damages)
    {
        var wholes = damages.FindAll(damage => damage.Keys.Length == 0);
        if (wholes.Exists(damage => damage.MayHaveExtraRows))
            return [request with { Clears = true }];
        var byKey = damages
            .SelectMany(damage => damage.Keys)
            .Distinct()
            .Chunk(KeysPerRequest)
            .Select(keys => request with { Keys = keys });
        return wholes.Count > 0 ? byKey.Append(request) : byKey;
    }
}
