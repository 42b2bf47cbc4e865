using System.Collections.Concurrent;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Notices an index that someone else deletes, replaces or empties while the sink is open. The server would go on without an
/// error, since a write creates a missing index.
/// </summary>
internal sealed class IndexWatch(MeilisearchClient client, BookmarkStore bookmarks)
{
    private readonly ConcurrentDictionary<string, Tally> _tallies = [];

    /// <summary>Starts to watch an index that has no write in flight.</summary>
    public void Begin(string index, long count) => _tallies[index] = new Tally { Level = count };

    /// <summary>Call it before a write is sent.</summary>
    public void Sending(DocumentWrite write)
    {
        if (write.Document is null)
            Interlocked.Increment(ref _tallies[write.Address.Index].DeletesSent);
    }

    /// <summary>Call it once nothing more is sent for a write.</summary>
    public void Settled(DocumentWrite write)
    {
        if (write.Document is null)
            Interlocked.Increment(ref _tallies[write.Address.Index].DeletesSettled);
    }

    /// <summary>Throws unless each index is the one that is claimed, and has most of the documents that it should have.</summary>
    public async Task CheckAsync(IEnumerable<string> indexes, CancellationToken cancellationToken)
    {
        foreach (var index in indexes)
        {
            var claim = bookmarks.Claims[index];
            if ((await StoredIndex.FindAsync(client, index, cancellationToken))?.CreatedAt != claim.CreatedAt)
                throw new IOException($"the index {index} was deleted or replaced, so it is checked again");

            var tally = _tallies[index];
            var settled = Interlocked.Read(ref tally.DeletesSettled);
            var count = await StoredIndex.CountAsync(client, index, cancellationToken);
            var least = tally.Level - Interlocked.Read(ref tally.DeletesSent);

            // A few documents may be missing because another pipeline writes the index too.
            if (2 * count <= least && least > 0)
            {
                await bookmarks.SaveLossAsync(cancellationToken);
                throw new IOException($"the index {index} has lost documents that the sink did not delete, so it is checked again");
            }

            tally.Level = count + settled;
            bookmarks.Claims.TryUpdate(index, claim with { HasDocuments = count > 0 }, claim);
        }
    }

    private sealed class Tally
    {
        // The last count, plus the deletes that it was sure to include. Without all that were sent, it is the least count now.
        public long Level;
        public long DeletesSent;
        public long DeletesSettled;
    }
}
