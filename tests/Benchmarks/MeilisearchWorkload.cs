using System.Diagnostics;
using System.Net.Http.Headers;
using System.Text;
using System.Text.Json.Nodes;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Fills an empty Meilisearch with the orders, through cdc and by posting the finished documents.</summary>
internal static class MeilisearchWorkload
{
    private const string Index = "public-orders";
    private const string Settings =
        """{"searchableAttributes":["note","status"],"filterableAttributes":["status","customer_id"],"sortableAttributes":["total"]}""";

    // The server's limit on a request is 100 MB.
    private const int DocumentsPerRequest = 200_000;

    public static async Task RunAsync(PostgresServer server, long rows, int runs)
    {
        using var meilisearch = await MeilisearchServer.StartAsync();
        if (meilisearch is null)
        {
            Console.WriteLine("\nMeilisearch is not installed, so its workload did not run. scripts/test installs it.");
            return;
        }

        var backlog = await Backlog.OfOrdersAsync(server, rows);
        var documents = await backlog.Database.ColumnAsync<string>(
            "select to_json(document)::text from (select *, id::text as _id from orders order by id) document");
        var requests = documents
            .Chunk(DocumentsPerRequest)
            .Select(some => Encoding.UTF8.GetBytes(string.Join('\n', some)))
            .ToList();
        var output = new Output(
            async _ =>
            {
                await meilisearch.RestartAsync(isEmpty: true);
                var indexes = new[] { new { settings = JsonNode.Parse(Settings) } };
                return new { type = "meilisearch", url = meilisearch.Url, indexes };
            },
            _ => meilisearch.CountAsync(Index).GetAwaiter().GetResult());

        await Comparison.RunAsync(
            $"{backlog.Rows:N0} orders into Meilisearch, whose own CPU and memory are not counted",
            runs,
            new Contender("the server, loading the finished documents", backlog.Rows, () => LoadAsync(meilisearch, requests, backlog.Rows)),
            backlog.Cdc("cdc, a backlog of inserts", output),
            new Contender("cdc, the initial snapshot", backlog.Rows, () => SnapshotAsync(backlog, output)));
    }

    private static async Task<Measurement> LoadAsync(MeilisearchServer meilisearch, List<byte[]> requests, long rows)
    {
        await meilisearch.RestartAsync(isEmpty: true);
        await meilisearch.RunAsync(HttpMethod.Patch, $"indexes/{Index}/settings", Settings);
        using var http = new HttpClient(new SocketsHttpHandler { UseProxy = false });
        var clock = Stopwatch.StartNew();
        foreach (var body in requests)
        {
            using var content = new ByteArrayContent(body) { Headers = { ContentType = new MediaTypeHeaderValue("application/x-ndjson") } };
            using var answer = await http.PostAsync($"{meilisearch.Url}/indexes/{Index}/documents?primaryKey=_id", content);
            answer.EnsureSuccessStatusCode();
        }

        await Wait.Until(IsIdleAsync, "Meilisearch to load the documents", TimeSpan.FromMinutes(30));
        var seconds = clock.Elapsed.TotalSeconds;
        var count = await meilisearch.CountAsync(Index);
        return count == rows ? new Measurement(seconds, 0, 0) : throw new InvalidOperationException($"The index has {count} documents.");

        async Task<bool> IsIdleAsync() =>
            (await meilisearch.SendAsync(HttpMethod.Get, "tasks?statuses=enqueued,processing"))["results"]!.AsArray().Count == 0;
    }

    private static async Task<Measurement> SnapshotAsync(Backlog backlog, Output output)
    {
        using var cdc = new CdcProgram();
        var result = await Published.DeliverAsync(cdc, new { connection = backlog.Url, slot = "contender" }, backlog.Rows, output);
        await backlog.Database.DropSlotAsync("contender");
        await backlog.Database.ExecuteAsync("drop publication if exists cdc_slot_contender");
        return result;
    }
}
