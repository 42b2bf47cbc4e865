using System.Runtime.CompilerServices;
using System.Text.Json;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Searches that see every write which was acknowledged before them.</summary>
internal static class Searches
{
    public static async Task RefreshAsync(SearchClient client, string index, CancellationToken cancellationToken)
    {
        using var answer = await client.SendAsync(HttpMethod.Post, $"{index}/_refresh", null, cancellationToken);

        // Only failures are checked, because the total also counts replicas that are not assigned.
        if (answer.RootElement.GetProperty("_shards").GetProperty("failed").GetInt32() > 0)
            throw new HttpRequestException($"some shards of {index} could not be refreshed");
    }

    public static async Task<bool> HasDocumentsAsync(SearchClient client, string index, CancellationToken cancellationToken)
    {
        await RefreshAsync(client, index, cancellationToken);
        using var answer = await client.SendAsync(HttpMethod.Post, $"{index}/_search", """{"size":1,"_source":false}""", cancellationToken);
        return answer.RootElement.GetProperty("hits").GetProperty("hits").GetArrayLength() > 0;
    }

    /// <summary>
    /// Returns all hits through the scroll API, which both servers have in the same form. Each page is an array that is valid
    /// until the next is asked for.
    /// </summary>
    public static async IAsyncEnumerable<JsonElement> ScrollAsync(
        SearchClient client, string index, string request, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        await RefreshAsync(client, index, cancellationToken);
        var path = $"{index}/_search?scroll=2m";
        while (true)
        {
            using var page = await client.SendAsync(HttpMethod.Post, path, request, cancellationToken);
            await Shards.RequireAllAsync(client, page.RootElement, index, cancellationToken);
            var scroll = $"\"scroll_id\":{page.RootElement.GetProperty("_scroll_id").GetRawText()}";
            var hits = page.RootElement.GetProperty("hits").GetProperty("hits");
            if (hits.GetArrayLength() == 0)
            {
                // A failure to close the scroll does not matter, since it ends by itself in two minutes.
                Task closing = client.SendAsync(HttpMethod.Delete, "_search/scroll", $"{{{scroll}}}", cancellationToken);
                await closing.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                yield break;
            }

            yield return hits;
            path = "_search/scroll";
            request = $"{{\"scroll\":\"2m\",{scroll}}}";
        }
    }
}
