using CdcService.Replication.Copying;
using CdcService.Replication.State;
using CdcService.Replication.Storage;

namespace CdcService.Replication.Requests;

/// <summary>Something that a sink has wrong or lacks.</summary>
/// <param name="Table">The quoted name. Null for a message or a removal.</param>
/// <param name="Keys">The rows, as <see cref="RowKey"/>s. None when no key can say which, and so the whole table is in doubt.</param>
/// <param name="Message">A logical message that it missed.</param>
/// <param name="MayHaveExtraRows">For a whole table: whether it must be emptied first.</param>
/// <param name="Removal">Rows that it must not have.</param>
internal sealed record Damage(string? Table, string[] Keys, MissedMessage? Message = null, bool MayHaveExtraRows = true, Removal? Removal = null);

/// <summary>Asks the service to put a sink right. Rows are sent as they are by then, through the stream, so nothing newer is overwritten.</summary>
internal static class RepairRequest
{
    private const int KeysPerRequest = 2000;

    public static async Task RequestAsync(StateStore store, string sink, IEnumerable<Damage> damages)
    {
        foreach (var same in damages.GroupBy(damage => damage.Table))
        {
            var request = new BackfillRequest(StateJson.Version, same.Key is null ? [] : [same.Key], sink, null, Clears: false);
            foreach (var each in same.Key is null ? same.SelectMany(damage => OfEvents(request, damage)) : OfRows(request, [.. same]))
                await store.PostAsync(each);
        }
    }

    private static IEnumerable<BackfillRequest> OfEvents(BackfillRequest request, Damage damage) => damage.Removal is { Keys: { } keys } removal
        ? keys.Chunk(KeysPerRequest).Select(some => request with { Removal = removal with { Keys = some } })
        : [request with { Message = damage.Message, Removal = damage.Removal }];

    /// <summary>A copy that does not empty the table first leaves extra rows, so their keys are still needed beside it.</summary>
    private static IEnumerable<BackfillRequest> OfRows(BackfillRequest request, List<Damage> damages)
    {
        var wholes = damages.FindAll(damage => damage.Keys.Length == 0);
        if (wholes.Exists(damage => damage.MayHaveExtraRows))
            return [request with { Clears = true }];
        var byKey = damages.SelectMany(damage => damage.Keys).Distinct().Chunk(KeysPerRequest).Select(keys => request with { Keys = keys });
        return wholes.Count > 0 ? byKey.Append(request) : byKey;
    }
}
