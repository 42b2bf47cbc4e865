using System.Diagnostics;
using System.Net.Http.Headers;
using System.Text;
using System.Text.Json.Nodes;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>
/// Fills an empty OpenSearch index with the orders, through cdc and by posting the finished documents. The mappings and settings are
/// those of an index that cdc makes first, which also warms the server up.
/// </summary>
internal static class OpenSearchWorkload
{
    private const string Index = "public-orders";

    // A request then has about 3 MB. As many are in flight as the sink has by default.
    private const int DocumentsPerRequest = 10_000, RequestsAtOnce = 4;

    private static readonly string[] ServersOwnSettings = ["uuid", "creation_date", "version", "provided_name"];

    public static async Task RunAsync(PostgresServer server, long rows, int runs)
    {
        using var search = await OpenSearchServer.StartAsync();
        if (search is null)
        {
            Console.WriteLine("\nOpenSearch is not installed, so its workload did not run. scripts/test installs it.");
            return;
        }

        var backlog = await Backlog.OfOrdersAsync(server, rows);
        var actions = await backlog.Database.ColumnAsync<string>(
            """select format(E'{"index":{"_id":"%s"}}\n%s\n', id, to_json(orders)) from orders order by id""");
        var requests = actions
            .Chunk(DocumentsPerRequest)
            .Select(some => Encoding.UTF8.GetBytes(string.Concat(some)))
            .ToList();
        var output = new Output(
            async _ =>
            {
                await EmptyAsync(search);
                return new { type = "opensearch", url = search.Url };
            },
            _ => CountAsync(search).GetAwaiter().GetResult());
        var cdc = backlog.Cdc("cdc, a backlog of inserts", output);
        await cdc.RunAsync();
        var definition = await ReadDefinitionAsync(search);

        await Comparison.RunAsync(
            $"{backlog.Rows:N0} orders into OpenSearch, whose own CPU and memory are not counted",
            runs,
            new Contender("_bulk, with the finished documents", backlog.Rows, () => LoadAsync(search, definition, requests, backlog.Rows)),
            cdc);
        await backlog.Database.DropSlotAsync(backlog.Base);
    }

    private static async Task<string> ReadDefinitionAsync(OpenSearchServer search)
    {
        var definition = (await search.SendAsync(HttpMethod.Get, Index))[Index]!;
        var settings = definition["settings"]!["index"]!.AsObject();
        foreach (var name in ServersOwnSettings)
            settings.Remove(name);
        return definition.ToJsonString();
    }

    private static async Task<Measurement> LoadAsync(OpenSearchServer search, string definition, List<byte[]> requests, long rows)
    {
        await EmptyAsync(search);
        using var http = new HttpClient(new SocketsHttpHandler { UseProxy = false });
        var clock = Stopwatch.StartNew();
        await search.SendAsync(HttpMethod.Put, Index, definition);
        await Parallel.ForEachAsync(requests, new ParallelOptions { MaxDegreeOfParallelism = RequestsAtOnce }, PostAsync);
        var seconds = clock.Elapsed.TotalSeconds;
        var count = await CountAsync(search);
        return count == rows ? new Measurement(seconds, 0, 0) : throw new InvalidOperationException($"The index has {count} documents.");

        async ValueTask PostAsync(byte[] body, CancellationToken cancellationToken)
        {
            using var content = new ByteArrayContent(body) { Headers = { ContentType = new MediaTypeHeaderValue("application/x-ndjson") } };
            using var answer = await http.PostAsync($"{search.Url}/{Index}/_bulk", content, cancellationToken);
            answer.EnsureSuccessStatusCode();
        }
    }

    private static Task<JsonNode> EmptyAsync(OpenSearchServer search) =>
        search.SendAsync(HttpMethod.Delete, $"{Index},cdc_bookmarks?ignore_unavailable=true");

    private static async Task<long> CountAsync(OpenSearchServer search)
    {
        await search.SendAsync(HttpMethod.Post, $"{Index}/_refresh");
        return (long)(await search.SendAsync(HttpMethod.Get, $"{Index}/_count"))["count"]!;
    }
}
