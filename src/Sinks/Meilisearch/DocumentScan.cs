using System.Runtime.InteropServices;
using System.Text.Json;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Reads all documents of an index that may be written meanwhile. The server pages only by offset, so a delete moves every later
/// document forward, and the next page would pass over some. So pages overlap, and a page counts only if it begins with a
/// document that has been read. Otherwise the scan steps back.
/// </summary>
internal sealed class DocumentScan(MeilisearchClient client, string index)
{
    private const int PageBytes = 4 * 1024 * 1024;
    private const int LargestPage = 5000;
    private const int MostRemembered = 200_000;
    private const int MostRestarts = 20;

    // The hashes of the latest documents. Each covers the whole content, since a document that is written again may move.
    private readonly HashSet<long> _known = [];
    private readonly Queue<long> _knownInOrder = new();

    /// <summary>Gives each document at least once, unless it is written meanwhile. A missing index has none.</summary>
    public async Task RunAsync(Action<JsonElement> add, CancellationToken cancellationToken)
    {
        var offset = 0L;
        var limit = 8;
        var stepBack = 0L;
        var restarts = 0;
        while (true)
        {
            using var answer = await client.FindAsync($"indexes/{index}/documents?offset={offset}&limit={limit}", cancellationToken);
            if (answer is null)
                return;
            var page = answer.RootElement.GetProperty("results");
            var count = page.GetArrayLength();
            if (offset > 0 && (count == 0 || !_known.Contains(HashOf(page[0]))))
            {
                stepBack = Math.Max(limit / 2, stepBack * 2);
                offset = Math.Max(0, offset - stepBack);
                if (offset == 0 && ++restarts > MostRestarts)
                    throw new IOException("its documents change faster than they can be read");
                continue;
            }

            foreach (var document in page.EnumerateArray())
            {
                Remember(HashOf(document));
                add(document);
            }

            if (count < limit)
                return;
            stepBack = 0;
            offset += count - Math.Max(1, count / 16);
            var documentBytes = JsonMarshal.GetRawUtf8Value(page).Length / count;
            limit = Math.Clamp(PageBytes / documentBytes, 2, Math.Min(LargestPage, limit * 8));
        }
    }

    private static long HashOf(JsonElement document)
    {
        var content = new HashCode();
        content.AddBytes(JsonMarshal.GetRawUtf8Value(document));
        var id = document.GetProperty(DocumentIds.Field).GetRawText().GetHashCode(StringComparison.Ordinal);
        return ((long)id << 32) | (uint)content.ToHashCode();
    }

    private void Remember(long hash)
    {
        if (!_known.Add(hash))
            return;
        _knownInOrder.Enqueue(hash);
        if (_knownInOrder.Count > MostRemembered)
            _known.Remove(_knownInOrder.Dequeue());
    }
}
