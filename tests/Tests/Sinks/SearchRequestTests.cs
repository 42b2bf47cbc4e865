using System.Collections.Concurrent;
using System.Security.Cryptography;
using System.Text;
using Amazon.Runtime;
using CdcService.Aws;
using CdcService.Replication.Events;
using CdcService.Replication.Storage;
using CdcService.Sinks.Elasticsearch;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Http.Features;

namespace CdcService.Tests;

/// <summary>The order, the versions and the signatures of the search sink's requests.</summary>
[Trait("Suite", "Once")]
public sealed class SearchRequestTests
{
    private static readonly Table Items = Synthetic.Table();

    [Fact]
    public async Task Later_batches_pass_a_slow_request_except_for_its_documents_and_are_acknowledged_after_it()
    {
        await using var server = await SearchServer.StartAsync(needsFaults: true);
        var release = new TaskCompletionSource();
        server.StandIn!.Arriving = (_, body) => body.Contains("slow") ? release.Task : Task.CompletedTask;
        await using var sink = new ElasticsearchSink(server.Options);

        var first = await sink.WriteAsync(Synthetic.Inserts(1, 1, "slow", Items), default);
        var second = await sink.WriteAsync(Synthetic.Inserts(1, 200, "later", Items), default);
        await Wait.Until(async () => (await server.DocumentsAsync()).Count >= 199);
        var early = await server.DocumentsAsync();
        var wasAcknowledged = first.Durable.IsCompleted || second.Durable.IsCompleted;
        release.SetResult();
        await second.Durable.InTime();

        Assert.Equal((199, false), (early.Count, wasAcknowledged));
        Assert.Equal(200, (await server.DocumentsAsync()).Count(document => document.Contains("later")));
    }

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    public async Task Overlapping_batches_in_flight_end_in_each_rows_last_state(int seed)
    {
        await using var server = await SearchServer.StartAsync(needsFaults: true);
        var random = new Random(seed);
        var faults = new Random(seed);
        server.StandIn!.ItemFault = () => faults.Next(300) == 0 ? 429 : null;
        var rows = new Dictionary<int, string>();
        await using var sink = new ElasticsearchSink(server.Options);

        var last = Acknowledgement.Now;
        for (var batch = 0; batch < 20; batch++)
        {
            var buffer = new ChangeBuffer();
            foreach (var id in Enumerable.Range(0, 300).Select(_ => random.Next(2000)))
            {
                var deletes = random.Next(4) == 0 && rows.Remove(id);
                if (!deletes)
                    rows[id] = $"{batch}";
                buffer.Add(Items, default, id, $"{batch}", deletes ? Operation.Delete : Operation.Insert);
            }

            last = await sink.WriteAsync(buffer.Batch(), default);
        }

        await last.Durable.InTime();
        var expected = rows.Select(row => $$"""{{row.Key}} {"id":{{row.Key}},"note":"{{row.Value}}"}""");
        Assert.Equal(expected.Order(StringComparer.Ordinal), await server.DocumentsAsync());
    }

    [Theory]
    [InlineData(0)]
    [InlineData(1_000_000_000_000)]
    public async Task No_request_overwrites_or_deletes_a_newer_document_when_it_arrives_again(long foreignVersion)
    {
        await using var server = await SearchServer.RealAsync();
        await server.AskAsync(HttpMethod.Put, $"INDEX/_doc/1?version_type=external&version={foreignVersion}", "{'id':1}");
        var bulks = new ConcurrentQueue<byte[]>();
        server.Options.SignRequest = (request, body) =>
        {
            if (request.RequestUri!.AbsolutePath.EndsWith("/_bulk", StringComparison.Ordinal))
                bulks.Enqueue(body.ToArray());
        };
        await using var sink = new ElasticsearchSink(server.Options);
        foreach (var (operation, note) in new[] { (Operation.Insert, "old"), (Operation.Truncate, ""), (Operation.Insert, "new") })
        {
            var buffer = new ChangeBuffer();
            buffer.Add(Items, default, 1, note, operation);
            await sink.DeliverAsync(buffer.Batch(Synthetic.History, new Lease { Fence = 1 }));
        }

        foreach (var late in bulks.Reverse())
            (await server.Client.SendAsync(HttpMethod.Post, "_bulk", late, "application/x-ndjson", default)).Dispose();

        Assert.Contains(bulks, body => Encoding.UTF8.GetString(body).Contains("\"delete\""));
        Assert.Equal(["""1 {"id":1,"note":"new"}"""], await server.DocumentsAsync());
    }

    [Fact]
    public async Task Each_request_has_the_signature_that_AWS_would_work_out_from_what_arrives()
    {
        await using var server = await SearchServer.StartAsync(needsFaults: true);
        var signer = new AwsSigner("eu-west-1", new SessionAWSCredentials("AKIDEXAMPLE", "secret", "token"));
        server.Options.SignRequest = (request, body) => signer.Sign("es", request, body, DateTime.UtcNow);
        var requests = new ConcurrentQueue<(string Sent, string Expected)>();
        server.StandIn!.Arriving = (request, body) =>
        {
            requests.Enqueue((request.Headers.Authorization.ToString(), AuthorizationOf(request, body)));
            return Task.CompletedTask;
        };
        await using var sink = new ElasticsearchSink(server.Options, "search");

        await sink.ResumeAsync(Synthetic.Inserts(1, 2, "é"));

        Assert.InRange(requests.Count, 8, 40);
        Assert.All(requests, request => Assert.Equal(request.Expected, request.Sent));
    }

    /// <summary>Signature Version 4 as AWS documents it, for a service other than S3.</summary>
    private static string AuthorizationOf(HttpRequest request, string body)
    {
        string[] signed = ["host", "x-amz-content-sha256", "x-amz-date", "x-amz-security-token"];
        var rawPath = request.HttpContext.Features.Get<IHttpRequestFeature>()!.RawTarget.Split('?')[0];
        var query = request.Query
            .Select(pair => $"{Uri.EscapeDataString(pair.Key)}={Uri.EscapeDataString(pair.Value.ToString())}")
            .Order(StringComparer.Ordinal);
        var canonical = string.Join(
            '\n',
            request.Method,
            string.Join('/', rawPath.Split('/').Select(Uri.EscapeDataString)),
            string.Join('&', query),
            string.Concat(signed.Select(name => $"{name}:{request.Headers[name]}\n")),
            string.Join(';', signed),
            Hash(body));
        var time = request.Headers["x-amz-date"].ToString();
        var scope = $"{time[..8]}/eu-west-1/es/aws4_request";
        var key = scope.Split('/').Aggregate("AWS4secret"u8.ToArray(), Sign);
        var signature = Convert.ToHexStringLower(Sign(key, $"AWS4-HMAC-SHA256\n{time}\n{scope}\n{Hash(canonical)}"));
        return $"AWS4-HMAC-SHA256 Credential=AKIDEXAMPLE/{scope}, SignedHeaders={string.Join(';', signed)}, Signature={signature}";

        static string Hash(string text) => Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(text)));

        static byte[] Sign(byte[] key, string text) => HMACSHA256.HashData(key, Encoding.UTF8.GetBytes(text));
    }
}
