using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Elasticsearch;

namespace CdcService.Tests;

/// <summary>
/// A search server, with an index name of the test's own. It is the server that <c>CDC_TEST_ELASTICSEARCH</c> names,
/// or else a real OpenSearch, or else the stand-in.
/// </summary>
internal sealed class SearchServer : IAsyncDisposable
{
    private SearchServer(string url, SearchStandIn? standIn)
    {
        Options = new ElasticsearchSinkOptions { Url = url, Index = Index };
        StandIn = standIn;
        Client = new SearchClient(Options);
    }

    public string Index { get; } = $"cdc-test-{Guid.NewGuid():N}";

    public ElasticsearchSinkOptions Options { get; }

    public SearchStandIn? StandIn { get; }

    public SearchClient Client { get; }

    /// <param name="needsFaults">Only the stand-in can be made to fail.</param>
    public static async Task<SearchServer> StartAsync(bool needsFaults = false)
    {
        if (!needsFaults && Environment.GetEnvironmentVariable("CDC_TEST_ELASTICSEARCH") is { Length: > 0 } url)
            return new SearchServer(url, null);
        if (!needsFaults && await SharedServer.OpenSearchAsync() is { } real)
            return new SearchServer(real.Url, null);
        var standIn = await SearchStandIn.StartAsync();
        return new SearchServer(standIn.Url, standIn);
    }

    /// <summary>Each document as its id and its source, in order of id.</summary>
    public async Task<List<string>> DocumentsAsync()
    {
        await Indexes.RefreshAsync(Client, Index, default);
        using var answer = await Client.SendAsync(HttpMethod.Post, $"{Index}/_search", """{"size":5000}""", default);
        var hits = answer.RootElement.GetProperty("hits").GetProperty("hits");
        return hits.EnumerateArray()
            .Select(hit => $"{hit.GetProperty("_id")} {hit.GetProperty("_source")}")
            .Order(StringComparer.Ordinal)
            .ToList();
    }

    public async Task<string?> DifferenceAsync(TestDatabase source) =>
        await Fold.DifferenceAsync(source, "select * from items", (await DocumentsAsync()).Select(document => document.Split(' ', 2)[1]));

    /// <summary>Writes a document without going through the sink, or deletes it if the source is null.</summary>
    public Task PutAsync(string id, string? source)
    {
        var bytes = source is null ? null : System.Text.Encoding.UTF8.GetBytes(source);
        return new BulkWriter(Client).WriteAsync([new DocumentWrite(Index, id, bytes, default)], Synthetic.Inserts(1, 1), default);
    }

    public async Task<JsonNode> MappingsAsync()
    {
        using var answer = await Client.SendAsync(HttpMethod.Get, $"{Index}/_mapping", null, default);
        return JsonNode.Parse(answer.RootElement.GetRawText())![Index]!["mappings"]!;
    }

    public async ValueTask DisposeAsync()
    {
        await ((Task)Client.SendAsync(HttpMethod.Delete, Index, null, default)).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        Client.Dispose();
        await (StandIn?.DisposeAsync() ?? default);
    }
}
