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

    /// <summary>For a test that the stand-in cannot serve, which is skipped if there is no real server.</summary>
    public static async Task<SearchServer> RealAsync()
    {
        var isNamed = Environment.GetEnvironmentVariable("CDC_TEST_ELASTICSEARCH") is { Length: > 0 };
        Assert.SkipWhen(!isNamed && await SharedServer.OpenSearchAsync() is null, "This needs a real search server.");
        return await StartAsync();
    }

    /// <summary>Each document as its id and its source, in order of id.</summary>
    public async Task<List<string>> DocumentsAsync()
    {
        await Searches.RefreshAsync(Client, Index, default);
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
    public Task PutAsync(string id, string? source) =>
        SendAsync(source is null ? HttpMethod.Delete : HttpMethod.Put, $"{Index}/_doc/{Uri.EscapeDataString(id)}", source);

    /// <summary>Sends a request whose JSON may be written with single quotes, and in which INDEX stands for the index.</summary>
    public Task<JsonNode> AskAsync(HttpMethod method, string path, string? json = null) =>
        SendAsync(method, path.Replace("INDEX", Index), json?.Replace('\'', '"').Replace("INDEX", Index));

    /// <summary>The ids that a search finds, in its order and with spaces between.</summary>
    public async Task<string> FindAsync(string query, string sort = "'id'")
    {
        await Searches.RefreshAsync(Client, Index, default);
        var answer = await AskAsync(HttpMethod.Post, "INDEX/_search", $"{{'query':{query},'sort':{sort},'_source':false}}");
        return string.Join(' ', answer["hits"]!["hits"]!.AsArray().Select(hit => hit!["_id"]));
    }

    public async Task<JsonNode> MappingsAsync()
    {
        using var answer = await Client.SendAsync(HttpMethod.Get, $"{Index}/_mapping", null, default);
        return JsonNode.Parse(answer.RootElement.GetRawText())!.AsObject().Single().Value!["mappings"]!;
    }

    public async ValueTask DisposeAsync()
    {
        await DeleteAllAsync().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        Client.Dispose();
        await (StandIn?.DisposeAsync() ?? default);
    }

    /// <summary>The indexes whose names begin with <see cref="Index"/>, as those of a reindex do.</summary>
    public async Task<List<string>> IndexesAsync() =>
        [.. (await Client.GetAsync($"{Index}*/_alias", default)).Select(index => index.Key).Order(StringComparer.Ordinal)];

    private async Task DeleteAllAsync()
    {
        foreach (var index in await IndexesAsync())
            await SendAsync(HttpMethod.Delete, index, null);
    }

    private async Task<JsonNode> SendAsync(HttpMethod method, string path, string? json)
    {
        using var answer = await Client.SendAsync(method, path, json, default);
        return JsonNode.Parse(answer.RootElement.GetRawText())!;
    }
}
