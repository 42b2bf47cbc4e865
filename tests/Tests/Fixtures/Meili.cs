using System.Buffers;
using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Meilisearch;

namespace CdcService.Tests;

/// <summary>A Meilisearch of a test's own, which starts in a moment, and a sink's options for it.</summary>
internal sealed class Meili : IAsyncDisposable
{
    public const string Items = "public-items";

    /// <summary>The server checks a document's <c>_geo</c> only under such a setting.</summary>
    public const string GeoSettings = """{"filterableAttributes":["_geo"]}""";

    private readonly HttpClient _http = new(new SocketsHttpHandler { UseProxy = false });
    private WebServer? _relay;

    private Meili(MeilisearchServer server)
    {
        Server = server;
        Options = new MeilisearchSinkOptions { Url = server.Url };
    }

    public MeilisearchServer Server { get; }

    public MeilisearchSinkOptions Options { get; }

    public static async Task<Meili> StartAsync(params string[] arguments)
    {
        var server = await MeilisearchServer.StartAsync(["--max-indexing-threads", "1", .. arguments]);
        Assert.SkipWhen(server is null, "Meilisearch is not installed.");
        return new Meili(server);
    }

    /// <summary>Puts a relay in front of the server, which passes a request on once <paramref name="before"/> has ended.</summary>
    public async Task<WebServer> RelayAsync(Func<WebRequest, Task> before)
    {
        _relay = await WebServer.StartAsync();
        _relay.Answer = async (request, response) =>
        {
            await before(request);
            using var passed = new HttpRequestMessage(new HttpMethod(response.HttpContext.Request.Method), Server.Url + request.Target);
            if (request.Headers.TryGetValue("Content-Type", out var type))
                passed.Content = new ByteArrayContent(request.Body) { Headers = { ContentType = new(type) } };
            using var answer = await _http.SendAsync(passed);
            response.BodyWriter.Write(await answer.Content.ReadAsByteArrayAsync());
            return (int)answer.StatusCode;
        };
        Options.Url = _relay.Url;
        return _relay;
    }

    /// <summary>Makes the sink "index" the pipeline's only one.</summary>
    public SinkRegistration UseIn(Rig rig)
    {
        var sink = MeilisearchSink.Register("index", () => Options, rig.Log);
        rig.Use(sink);
        return sink;
    }

    /// <summary>Opens a sink without a pipeline.</summary>
    public async Task<IBookmarkSink> OpenAsync(params Table[] tables)
    {
        var sink = (IBookmarkSink)await BuiltInSinks.Meilisearch("index", Options).OpenAsync(default);
        await sink.ReadBookmarkAsync(Synthetic.History, tables, default).AsTask().InTime();
        return sink;
    }

    public async Task<string?> DifferenceAsync(Rig rig, string table = "items") =>
        await Fold.DifferenceAsync(rig.Db, $"select * from {table}", await Server.RowsAsync($"public-{table}"));

    /// <summary>Each document's value of a field as JSON, by its id.</summary>
    public async Task<Dictionary<string, string?>> FieldAsync(string field, string index = Items)
    {
        var documents = await Server.DocumentsAsync(index);
        return documents.ToDictionary(document => (string)document["_id"]!, document => document[field]?.ToJsonString());
    }

    /// <summary>Searches with a request in single quotes, and returns the ids that are found.</summary>
    public async Task<List<string>> SearchAsync(string request, string index = Items)
    {
        var answer = await Server.SendAsync(HttpMethod.Post, $"indexes/{index}/search", request.Replace('\'', '"'));
        return [.. answer["hits"]!.AsArray().Select(hit => (string)hit!["_id"]!)];
    }

    public async Task<List<string>> IndexesAsync()
    {
        var answer = await Server.SendAsync(HttpMethod.Get, "indexes?limit=100");
        return [.. answer["results"]!.AsArray().Select(index => (string)index!["uid"]!)];
    }

    public Task<JsonNode> SettingsAsync(string index = Items) => Server.SendAsync(HttpMethod.Get, $"indexes/{index}/settings");

    /// <summary>Makes a key with some actions, on the indexes of the schema public and the bookmarks.</summary>
    public async Task<string> KeyAsync(params string[] actions)
    {
        var request = new JsonObject
        {
            ["actions"] = new JsonArray([.. actions.Select(action => (JsonNode)action)]),
            ["indexes"] = new JsonArray("public-*", "cdc_bookmarks"),
            ["expiresAt"] = null,
        };
        return (string)(await Server.SendAsync(HttpMethod.Post, "keys", request.ToJsonString()))["key"]!;
    }

    public async ValueTask DisposeAsync()
    {
        _http.Dispose();
        if (_relay is not null)
            await _relay.DisposeAsync();
        Server.Dispose();
    }
}
