using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Deletes the documents that a search finds, each with a version. The server's delete by query has none, so if it arrived
/// late it would delete what was written since.
/// </summary>
internal sealed class DocumentSweeper(SearchClient client, BulkWriter bulk)
{
    /// <summary>Applies a truncate, or a delete whose routing is not known. All earlier writes must be done.</summary>
    public async Task SweepAsync(IndexTarget target, Change change, ChangeBatch batch, CancellationToken cancellationToken)
    {
        var query = change.Operation == Operation.Truncate
            ? """{"match_all":{}}"""
            : $"{{\"ids\":{{\"values\":[{JsonText.Quote(DocumentIds.Of(change.Key!.Value))}]}}}}";
        var request = $$"""{"size":2000,"sort":["_doc"],"_source":false,"query":{{query}}}""";
        await foreach (var page in Searches.ScrollAsync(client, target.Name, request, cancellationToken))
        {
            var deletes = page.EnumerateArray().Select(hit => new DocumentWrite(target, AddressOf(target, hit), null, change));
            if (await bulk.WriteAsync(deletes, batch, cancellationToken) is [var refusal, ..])
                throw refusal.Error;
        }

        await Searches.RefreshAsync(client, target.Name, cancellationToken);
    }

    private static DocumentAddress AddressOf(IndexTarget target, JsonElement hit)
    {
        if (hit.TryGetProperty("_index", out var index) && !index.ValueEquals(target.PhysicalName))
            throw new HttpRequestException($"the alias {target.Name} now leads to {index}, so it is checked again");
        var routing = hit.TryGetProperty("_routing", out var found) ? found.GetString() : null;
        return new DocumentAddress(target.Name, hit.GetProperty("_id").GetString()!, routing);
    }
}
