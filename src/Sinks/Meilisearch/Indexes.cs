using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Creates and claims a table's index, and gives it its settings, before the sink first writes it.</summary>
internal sealed class Indexes(
    MeilisearchClient client,
    TaskQueue tasks,
    BookmarkStore bookmarks,
    IndexWatch watch,
    IndexSettings settings,
    SettingsWriter writer,
    ILogger logger)
{
    private readonly HashSet<string> _ready = [];
    private readonly HashSet<string> _missing = [];
    private readonly Dictionary<(string Schema, string Name), uint> _oids = [];

    /// <summary>Notes a table that the sink takes, whose index no other may take over.</summary>
    public void Meet(Table table) => _oids[(table.Schema, table.Name)] = table.Oid;

    /// <summary>Whether an index is another table's, as can happen if its name lacks the schema or the table.</summary>
    public bool IsAnothers(string index, Table table) => bookmarks.Claims.TryGetValue(index, out var claim) && !claim.IsFor(table);

    /// <summary>Has each index looked at again, after names have changed their meaning. No write may be in flight.</summary>
    public void Forget()
    {
        _ready.Clear();
        _missing.Clear();
    }

    /// <summary>Makes an index ready for a table's changes. If it is another table's, no write may be in flight.</summary>
    /// <param name="index">Its name.</param>
    /// <param name="table">The table.</param>
    /// <param name="creates">Whether to make the index the table's if it is not. A table that only loses rows needs none.</param>
    /// <param name="reindex">The id of the reindex that builds the index, or null for a live one.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    /// <returns>Whether the table has the index now.</returns>
    public async ValueTask<bool> PrepareAsync(string index, Table table, bool creates, long? reindex, CancellationToken cancellationToken)
    {
        var isAnothers = IsAnothers(index, table);
        if (!isAnothers && _ready.Contains(index))
            return true;
        if (!creates && (isAnothers || _missing.Contains(index)))
            return false;

        var earlier = bookmarks.Claims.GetValueOrDefault(index);
        var stored = await StoredIndex.FindAsync(client, index, cancellationToken);
        if (earlier is not null && earlier.CreatedAt != stored?.CreatedAt)
            throw Replaced(index);
        if (stored is null && !creates)
        {
            _missing.Add(index);
            return false;
        }

        stored ??= await CreateAsync(index, cancellationToken);
        if (stored.WhyUnusable() is { } fault)
            throw new SinkException(fault);
        var count = await StoredIndex.CountAsync(client, index, cancellationToken);
        if (isAnothers && count > 0)
        {
            // The rows under a table's new name may come before the truncate of its old one, which is then passed over.
            if (_oids.TryGetValue((earlier!.Schema, earlier.Table), out var owner) && owner != table.Oid)
                throw new SinkException(IndexNames.Collision(index, $"{table}", $"{earlier.Schema}.{earlier.Table}"));
            logger.IndexTakenOver(index, $"{earlier.Schema}.{earlier.Table}", $"{table}");
            await ClearAsync(index, cancellationToken);
            count = 0;
        }

        var wanted = settings.Of(table);
        await writer.ApplyAsync(index, wanted, earlier?.Settings ?? "{}", cancellationToken);
        var claim = new IndexClaim(index, stored.CreatedAt, table.Schema, table.Name)
        {
            Settings = IndexSettings.OutlineOf(wanted),
            HasDocuments = count > 0,
            Reindex = reindex ?? earlier?.Reindex ?? 0,
        };
        bookmarks.Claims[index] = claim;
        if (claim != earlier)
            await bookmarks.SaveClaimsAsync(cancellationToken);
        watch.Begin(index, count);
        _ready.Add(index);
        return true;
    }

    /// <summary>Removes all documents of an index, and keeps its settings. No write may be in flight.</summary>
    public async Task ClearAsync(string index, CancellationToken cancellationToken)
    {
        // After a crash, the empty index must not pass for one that someone else has emptied. The save also stops an instance
        // that was replaced.
        bookmarks.Claims[index] = bookmarks.Claims[index] with { HasDocuments = false };
        await bookmarks.SaveClaimsAsync(cancellationToken);
        watch.Begin(index, count: 0);
        await tasks.RunAsync(HttpMethod.Delete, $"indexes/{index}/documents", body: null, cancellationToken);
    }

    private static IOException Replaced(string index) => new($"the index {index} was deleted or replaced, so it is checked again");

    private async Task<StoredIndex> CreateAsync(string index, CancellationToken cancellationToken)
    {
        await tasks.CreateIndexAsync(index, cancellationToken);
        var stored = await StoredIndex.FindAsync(client, index, cancellationToken) ?? throw Replaced(index);
        if (IndexNames.LiveNameOf(index) is { } live && bookmarks.Claims.ContainsKey(live))
            await writer.CopyAsync(live, index, cancellationToken);
        return stored;
    }
}
