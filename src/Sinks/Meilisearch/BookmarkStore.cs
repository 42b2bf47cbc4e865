using System.Collections.Concurrent;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Keeps a sink's <see cref="BookmarkRecord"/> in an index of its own, since a document among the rows would show in searches.
/// </summary>
internal sealed class BookmarkStore(MeilisearchClient client, TaskQueue tasks, string index, string sink)
{
    // It is read as Bookmark.Unknown, and stays until the pipeline has planned a refill and recorded the gap.
    private const string Lost = "lost";

    private readonly SemaphoreSlim _saving = new(1);
    private BookmarkRecord? _record;

    /// <summary>The indexes that the sink writes, by name. They are stored with the next save.</summary>
    public ConcurrentDictionary<string, IndexClaim> Claims { get; } = [];

    /// <summary>Waits for the tasks that an earlier instance has left, and reads the bookmark.</summary>
    /// <param name="history">Says whose record to look for.</param>
    /// <param name="taken">The live indexes of the tables that the sink takes now.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    public async Task<Bookmark?> OpenAsync(History history, HashSet<string> taken, CancellationToken cancellationToken)
    {
        await DrainAsync(cancellationToken);
        var records = await BookmarkRecord.ListAsync(client, index, cancellationToken);
        var own = records.FindAll(record => record.Sink == sink);

        // A pipeline that has lost its state and its slot has lost its id too, so its record is looked for by its source.
        var found = own.Find(record => record.Pipeline == history.Pipeline) ?? own.Find(record => record.Source == history.Source);
        _record = found ?? new BookmarkRecord($"{Guid.NewGuid():N}", sink, history.Pipeline, history.Source);
        var present = await StoredIndex.ListAsync(client, cancellationToken);
        foreach (var claim in _record.Claims)
            Claims[claim.Name] = claim;
        FollowSwap(present);

        var text = _record.Bookmark;
        foreach (var claim in Claims.Values)
        {
            var isSame = present.GetValueOrDefault(claim.Name)?.CreatedAt == claim.CreatedAt;
            if (!isSame)
                Claims.TryRemove(claim.Name, out _);
            if (taken.Contains(claim.Name) && (!isSame || (claim.HasDocuments && !await HasDocumentsAsync(claim.Name))))
                text = Lost;
        }

        // The new stamp also stops an instance that was replaced, at its next bookmark.
        await SaveAsync(record => record with { Bookmark = text }, cancellationToken);
        if (text is not null)
            return Bookmark.Parse(text);
        foreach (var name in taken.Where(present.ContainsKey))
        {
            if (await HasDocumentsAsync(name))
                return Bookmark.Unknown;
        }

        return null;

        async Task<bool> HasDocumentsAsync(string name) => await StoredIndex.CountAsync(client, name, cancellationToken) > 0;
    }

    /// <summary>Moves the claim of each new index that has taken its live name.</summary>
    public void FollowSwap(Dictionary<string, StoredIndex> present)
    {
        foreach (var claim in Claims.Values)
        {
            if (IndexNames.LiveNameOf(claim.Name) is not { } live || present.GetValueOrDefault(live)?.CreatedAt != claim.CreatedAt)
                continue;
            Claims[live] = claim with { Name = live };
            Claims.TryRemove(claim.Name, out _);
        }
    }

    public Task SaveAsync(Bookmark bookmark, CancellationToken cancellationToken) => SaveAsync(
        record => record with { Bookmark = bookmark.ToString(), Pipeline = bookmark.History.Pipeline, Source = bookmark.History.Source },
        cancellationToken);

    public Task SaveClaimsAsync(CancellationToken cancellationToken) => SaveAsync(record => record, cancellationToken);

    /// <summary>Has the next sink that is opened report an unknown bookmark.</summary>
    public Task SaveLossAsync(CancellationToken cancellationToken) =>
        SaveAsync(record => record with { Bookmark = Lost }, cancellationToken);

    /// <summary>
    /// Waits until every task that is queued now has ended, whatever its index. The server runs a task that it cannot join to
    /// another only when it is the oldest. That holds for a creation, and for the second of two tasks that are run in turn.
    /// </summary>
    private async Task DrainAsync(CancellationToken cancellationToken)
    {
        if (await StoredIndex.FindAsync(client, index, cancellationToken) is not { } stored)
        {
            await tasks.CreateIndexAsync(index, cancellationToken);

            // Otherwise the server would index the names of all tables again for each bookmark.
            var settings = new JsonObject { ["searchableAttributes"] = new JsonArray("sink") };
            await tasks.RunAsync(HttpMethod.Patch, $"indexes/{index}/settings", settings, cancellationToken);
            return;
        }

        if (stored.WhyUnusable() is { } fault)
            throw new SinkException(fault);
        await tasks.PassThroughAsync(index, cancellationToken);
        await tasks.PassThroughAsync(index, cancellationToken);
    }

    private async Task SaveAsync(Func<BookmarkRecord, BookmarkRecord> change, CancellationToken cancellationToken)
    {
        await _saving.WaitAsync(cancellationToken);
        try
        {
            // A server that was emptied or restored between two batches shows it in nothing else.
            using var stored = await client.FindAsync($"indexes/{index}/documents/{_record!.Id}?fields=stamp", cancellationToken);
            var stamp = stored is not null && stored.RootElement.TryGetProperty("stamp", out var value) ? value.ToString() : "";
            if (stamp != _record.Stamp)
                throw new IOException($"its bookmark in the index {index} was removed, restored or moved, so it is checked again");

            var next = change(_record) with { Stamp = $"{Guid.NewGuid():N}", Claims = [.. Claims.Values] };
            var path = $"indexes/{index}/documents?primaryKey={DocumentIds.Field}";
            await tasks.RunAsync(HttpMethod.Post, path, new JsonArray(next.ToJson()), cancellationToken);
            _record = next;
        }
        finally
        {
            _saving.Release();
        }
    }
}
