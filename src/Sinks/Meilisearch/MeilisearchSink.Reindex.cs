using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

// A reindex builds each table a second index, and then has the server swap the two names. The old index is left under the new
// one's name. A second swap would undo the first, so the claims, which are stored before it, say which index is which.
internal sealed partial class MeilisearchSink : IReindexSink
{
    private long? _reindex;

    public async ValueTask<bool> BeginReindexAsync(long id, CancellationToken cancellationToken)
    {
        _reindex = null;
        if (_bookmarks.Claims.Values.Any(claim => claim.Reindex == id && IndexNames.LiveNameOf(claim.Name) is null))
            return false;
        await RemoveUnusedAsync(except: id, cancellationToken);
        _reindex = id;
        return true;
    }

    public async ValueTask SwapAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var pairs = new List<(string Live, string New)>();
        foreach (var table in tables)
            pairs.Add(await PrepareSwapAsync(table, cancellationToken));
        if (pairs.Count > 0)
        {
            await _watch.CheckAsync(pairs.SelectMany(pair => new[] { pair.Live, pair.New }), cancellationToken);
            await _bookmarks.SaveClaimsAsync(cancellationToken);
            await SwapAsync(pairs, cancellationToken);
        }

        _reindex = null;
    }

    public async ValueTask EndReindexAsync(CancellationToken cancellationToken)
    {
        _reindex = null;
        await RemoveUnusedAsync(except: null, cancellationToken);
    }

    /// <summary>The server swaps only indexes that exist, so a table without rows gets both now.</summary>
    private async Task<(string Live, string New)> PrepareSwapAsync(Table table, CancellationToken cancellationToken)
    {
        var live = _names.Of(table);
        var next = IndexNames.OfReindex(live, _reindex!.Value);
        await _indexes.PrepareAsync(live, table, creates: true, reindex: null, cancellationToken);
        await _indexes.PrepareAsync(next, table, creates: true, _reindex, cancellationToken);
        await _watch.CheckAsync([live, next], cancellationToken);
        if (await _settingsWriter.CopyAsync(live, next, cancellationToken) is { } setting)
        {
            throw new SinkException(
                $"The setting {setting} of the index {live} has a secret, so it cannot be copied. Put it in the sink's indexes.");
        }

        return (live, next);
    }

    private async Task SwapAsync(List<(string Live, string New)> pairs, CancellationToken cancellationToken)
    {
        var swaps = pairs.Select(pair => (JsonNode)new JsonObject { ["indexes"] = new JsonArray(pair.Live, pair.New) });
        var task = await _tasks.EnqueueAsync(HttpMethod.Post, "swap-indexes", new JsonArray([.. swaps]), cancellationToken);

        // A key that is limited to some indexes cannot see the task of a swap, so the indexes must show its outcome.
        await _tasks.PassThroughAsync(pairs[0].Live, cancellationToken);
        _bookmarks.FollowSwap(await StoredIndex.ListAsync(_client, cancellationToken));
        _indexes.Forget();
        if (pairs.Exists(pair => _bookmarks.Claims.ContainsKey(pair.New)))
            throw new IOException($"Meilisearch's task {task.Uid} has not swapped the indexes");
        await _bookmarks.SaveClaimsAsync(cancellationToken);
    }

    /// <summary>Deletes the indexes that reindexes have made for this sink's live ones, and no others.</summary>
    private async Task RemoveUnusedAsync(long? except, CancellationToken cancellationToken)
    {
        var present = await StoredIndex.ListAsync(_client, cancellationToken);
        foreach (var index in present.Keys)
        {
            if (IndexNames.LiveNameOf(index) is not { } live || (except is { } id && index == IndexNames.OfReindex(live, id)))
                continue;
            if (!_bookmarks.Claims.TryRemove(index, out _) && !_bookmarks.Claims.ContainsKey(live))
                continue;
            _indexes.Forget();
            await _tasks.RunAsync(HttpMethod.Delete, $"indexes/{index}", body: null, cancellationToken);
        }
    }
}
