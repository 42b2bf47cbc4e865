using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Replication.Types;
using CdcService.Sinks;
using CdcService.Sinks.Meilisearch;
using CdcService.Testing;

namespace CdcService.Tests;

/// <summary>How the Meilisearch sink deals with the server's task queue.</summary>
[Trait("Suite", "Once")]
public sealed class MeilisearchTaskTests
{
    private const string Bad = "\"a secret\"";

    private static readonly Table Places = Synthetic.Table(second: "_geo", secondType: PgType.Json);

    private readonly List<int> _deadLetters = [];
    private long _ordinal;

    [Fact]
    public async Task It_passes_the_conformance_suite()
    {
        await using var meili = await Meili.StartAsync();
        var server = meili.Server;
        await SinkConformance.RunAsync(new()
        {
            Open = BuiltInSinks.Meilisearch("index", meili.Options).OpenAsync,
            Read = async () => (await server.DocumentsAsync(Meili.Items)).Select(row => ((int)row["id"]!, (string)row["note"]!)),
            Break = () =>
            {
                server.Kill();
                return Task.FromResult<Func<Task>>(() => server.RestartAsync());
            },
            Backup = async () =>
            {
                server.Kill();
                var restore = await FileBackup.TakeAsync(server.DataDirectory);
                await server.RestartAsync();
                return async () =>
                {
                    server.Kill();
                    await restore();
                    await server.RestartAsync();
                };
            },
        });
    }

    [Fact]
    public async Task A_task_that_fails_behind_later_ones_sets_only_its_bad_documents_aside_and_takes_no_document_back()
    {
        await using var meili = await Meili.StartAsync();
        meili.Options.Indexes.Add(new() { Settings = Meili.GeoSettings });
        var polls = new TaskCompletionSource();
        polls.SetResult();
        var relay = await meili.RelayAsync(
            request => request.Target.StartsWith("/tasks", StringComparison.Ordinal) ? polls.Task : Task.CompletedTask);
        await using var sink = await meili.OpenAsync(Places);

        // The sink learns of no task until all three batches are queued.
        polls = new TaskCompletionSource();
        Task[] durable =
        [
            await WriteAsync(sink, (1, At(1)), (2, At(1)), (3, Bad), (4, At(1)), (5, At(1)), (6, At(1)), (6, Bad), (7, At(1))),
            await WriteAsync(sink, (1, At(2)), (2, "delete"), (4, null)),
            await WriteAsync(sink, (5, Bad), (8, At(3))),
        ];
        await Wait.Until(async () => (await meili.FieldAsync("_geo")).ContainsKey("1"));
        Assert.DoesNotContain(durable, task => task.IsCompleted);
        var sentBefore = relay.Requests.Count;
        polls.SetResult();
        await Task.WhenAll(durable).InTime();

        Assert.Equal([3, 6, 5], _deadLetters);
        var expected = new Dictionary<string, string?>
        {
            ["1"] = At(2),
            ["4"] = At(1),
            ["5"] = At(1),
            ["6"] = At(1),
            ["7"] = At(1),
            ["8"] = At(3),
        };
        Assert.Equal(expected, await meili.FieldAsync("_geo"));
        var sentAgain = string.Concat(relay.Requests.Skip(sentBefore).Select(request => request.Text));
        Assert.Contains("{\"id\":7,", sentAgain);
        Assert.DoesNotContain($"{{\"id\":1,\"_geo\":{At(1)}", sentAgain);
        Assert.DoesNotContain("{\"id\":2,", sentAgain);
    }

    [Fact]
    public async Task A_delete_that_the_server_runs_together_with_a_bad_document_is_not_lost()
    {
        await using var meili = await Meili.StartAsync();
        meili.Options.Indexes.Add(new() { Settings = Meili.GeoSettings });
        await using var sink = await meili.OpenAsync(Places);
        await sink.DeliverAsync(BatchOf((1, At(1)), (2, At(1))));
        await KeepBusyAsync(meili);

        var deleted = await WriteAsync(sink, (1, "delete"));
        var refused = await WriteAsync(sink, (3, Bad));
        await deleted.InTime();

        Assert.Equal(["2"], (await meili.FieldAsync("_geo")).Keys);
        await refused.InTime();
        Assert.Equal([3], _deadLetters);
    }

    [Fact]
    public async Task Random_writes_with_bad_documents_end_in_each_row_s_last_good_state()
    {
        await using var meili = await Meili.StartAsync();
        meili.Options.Indexes.Add(new() { Settings = Meili.GeoSettings });
        await using var sink = await meili.OpenAsync(Places);
        var random = new Random(21);
        var expected = new Dictionary<string, string?>();
        var durable = new List<Task>();
        for (var round = 0; round < 30; round++)
        {
            var rows = new List<(int, string?)>();
            for (var i = 0; i < 6; i++)
            {
                var id = random.Next(20);
                var value = random.Next(100) switch { < 1 => "truncate", < 6 => Bad, < 30 => "delete", var lat => At(lat - 30) };
                rows.Add((id, value));
                if (value == "truncate")
                    expected.Clear();
                else if (value == "delete")
                    expected.Remove($"{id}");
                else if (value != Bad)
                    expected[$"{id}"] = value;
            }

            durable.Add(await WriteAsync(sink, [.. rows]));
        }

        await Task.WhenAll(durable).InTime();

        Assert.Equal(expected, await meili.FieldAsync("_geo"));
        Assert.NotEmpty(_deadLetters);
    }

    [Fact]
    public async Task Without_dead_letters_a_bad_document_stops_the_sink_short_of_its_bookmark_and_its_value_is_not_shown()
    {
        await using var meili = await Meili.StartAsync();
        meili.Options.Indexes.Add(new() { Settings = Meili.GeoSettings });
        var good = BatchOf((1, At(1)));
        var bad = BatchOf((2, At(1)), (3, Bad), (4, At(1)));
        await using (var sink = await meili.OpenAsync(Places))
        {
            await sink.DeliverAsync(good);
            var error = await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(bad));

            Assert.Equal(bad[1].Position, error.Position);
            Assert.Contains("refuses the document 3. Its _geo", error.Message);
            Assert.DoesNotContain("secret", error.ToString());
        }

        await using var next = (IBookmarkSink)await BuiltInSinks.Meilisearch("index", meili.Options).OpenAsync(default);
        Assert.Equal(good.Bookmark, await next.ReadBookmarkAsync(Synthetic.History, [Places], default));
    }

    [Fact]
    public async Task A_task_that_fails_for_another_reason_is_retried_and_blames_no_document()
    {
        await using var meili = await Meili.StartAsync();
        await using var sink = await meili.OpenAsync();
        await sink.DeliverAsync(BatchOf((1, At(1))));
        await meili.Server.RunAsync(HttpMethod.Delete, $"indexes/{Meili.Items}");

        var error = await Assert.ThrowsAsync<IOException>(() => sink.DeliverAsync(WithDeadLetters(BatchOf((1, "delete")))));

        Assert.Contains("ended with index_not_found", error.Message);
        Assert.Empty(_deadLetters);
    }

    [Fact]
    public async Task During_a_reindex_the_new_index_alone_decides_whether_a_document_is_refused()
    {
        await using var meili = await Meili.StartAsync();
        await using var sink = await meili.OpenAsync();
        await ((IReindexSink)sink).BeginReindexAsync(7, default);
        await sink.DeliverAsync(BatchOf((1, At(1))));
        await meili.Server.RunAsync(HttpMethod.Patch, $"indexes/{Meili.Items}/settings", Meili.GeoSettings);

        await sink.DeliverAsync(BatchOf((2, Bad)));

        Assert.Equal((1, 2), (await meili.Server.CountAsync(Meili.Items), await meili.Server.CountAsync($"{Meili.Items}--r7")));
    }

    [Fact]
    public async Task A_bookmark_of_a_later_format_is_refused()
    {
        await using var meili = await Meili.StartAsync();
        await meili.Server.RunAsync(HttpMethod.Post, "indexes/cdc_bookmarks/documents?primaryKey=_id", """[{"_id":"a","version":2}]""");

        var error = await Assert.ThrowsAsync<CdcException>(() => meili.OpenAsync());

        Assert.Contains("Upgrade cdc", error.Message);
    }

    [Theory]
    [InlineData(20_000)]
    [InlineData(1_000_000)]
    public async Task A_request_over_the_payload_limit_is_split_and_a_document_over_it_is_set_aside(int maxPayload)
    {
        await using var meili = await Meili.StartAsync("--http-payload-size-limit", "20000");
        meili.Options.MaxPayload = maxPayload;
        await using var sink = await meili.OpenAsync();
        var table = Synthetic.Table();
        var buffer = new ChangeBuffer();
        for (var id = 1; id <= 9; id++)
            buffer.Add(table, new Position(new Lsn(1), id), id, new string('x', id == 5 ? 20_000 : 6000));

        await sink.DeliverAsync(WithDeadLetters(buffer.Batch()));

        Assert.Equal([5], _deadLetters);
        Assert.Equal(8, await meili.Server.CountAsync(Meili.Items));
    }

    [Fact]
    public async Task A_new_sink_waits_for_the_tasks_that_a_killed_one_left_and_stops_one_that_still_runs()
    {
        await using var meili = await Meili.StartAsync();
        await using var deposed = await meili.OpenAsync();
        await deposed.DeliverAsync(Synthetic.Inserts(1, 1, "old"));
        await KeepBusyAsync(meili);
        await meili.Server.SendAsync(HttpMethod.Post, $"indexes/{Meili.Items}/documents", """[{"_id":"1","id":1,"note":"left"}]""");

        await using var sink = await meili.OpenAsync();
        var unchanged = new ChangeBuffer();
        unchanged.Add(Synthetic.Table(), new Position(new Lsn(2), 1), 1, note: null, Operation.Update);
        await sink.DeliverAsync(unchanged.Batch());

        Assert.Equal(["""{"id":1,"note":"left"}"""], await meili.Server.RowsAsync(Meili.Items));
        var error = await Assert.ThrowsAsync<IOException>(() => deposed.DeliverAsync(Synthetic.Inserts(2, 1)));
        Assert.Contains("was removed, restored or moved", error.Message);
    }

    [Fact]
    public async Task Another_task_with_the_same_number_on_a_server_that_came_back_empty_is_not_taken_for_a_success()
    {
        await using var meili = await Meili.StartAsync();
        var replacesServer = false;
        await meili.RelayAsync(async request =>
        {
            if (!replacesServer || !request.Target.StartsWith("/tasks/", StringComparison.Ordinal))
                return;
            await meili.Server.RestartAsync(isEmpty: true);
            for (var uid = 0; uid <= int.Parse(request.Target["/tasks/".Length..]); uid++)
                await meili.Server.RunAsync(HttpMethod.Patch, "indexes/other/settings", "{}");
        });
        await using var sink = await meili.OpenAsync();
        await sink.DeliverAsync(Synthetic.Inserts(1, 1));

        replacesServer = true;
        var error = await Assert.ThrowsAsync<IOException>(() => sink.DeliverAsync(Synthetic.Inserts(2, 1)));

        Assert.Contains("no longer has the task", error.Message);
    }

    [Fact]
    public async Task A_scan_passes_over_no_document_when_others_are_deleted_or_rewritten_between_its_pages()
    {
        await using var meili = await Meili.StartAsync();
        const string Documents = $"indexes/{Meili.Items}/documents";
        await meili.Server.RunAsync(HttpMethod.Post, Documents, JsonOf(0, 700, id => new JsonObject { ["_id"] = $"{id}" }));
        var pages = 0;
        await meili.RelayAsync(_ => ++pages switch
        {
            2 => meili.Server.RunAsync(HttpMethod.Post, Documents, JsonOf(0, 6, id => new JsonObject { ["_id"] = $"{id}", ["n"] = 1 })),
            5 => meili.Server.RunAsync(HttpMethod.Post, $"{Documents}/delete-batch", JsonOf(10, 40, id => $"{id}")),
            _ => Task.CompletedTask,
        });
        using var client = new MeilisearchClient(meili.Options);
        var read = new HashSet<int>();

        await new DocumentScan(client, Meili.Items).RunAsync(row => read.Add(int.Parse($"{row.GetProperty("_id")}")), default);

        Assert.InRange(pages, 6, 30);
        Assert.Empty(Enumerable.Range(6, 694).Except(Enumerable.Range(10, 40)).Except(read));

        static string JsonOf(int first, int count, Func<int, JsonNode> item) =>
            new JsonArray([.. Enumerable.Range(first, count).Select(item)]).ToJsonString();
    }

    /// <summary>Queues a long task for another index, so that the next ones wait.</summary>
    private static async Task KeepBusyAsync(Meili meili)
    {
        var documents = Enumerable.Range(0, 3000).Select(id => $"{{\"id\":{id},\"text\":\"{Guid.NewGuid()}\"}}");
        await meili.Server.SendAsync(HttpMethod.Post, "indexes/other/documents", $"[{string.Join(',', documents)}]");
    }

    private static string At(int latitude) => $"{{\"lat\":{latitude},\"lng\":0}}";

    /// <summary>A value may also be "delete", "truncate", or null for one that is unchanged.</summary>
    private ChangeBatch BatchOf(params (int Id, string? Value)[] rows)
    {
        var buffer = new ChangeBuffer();
        foreach (var (id, value) in rows)
        {
            var operation = value switch { "delete" => Operation.Delete, "truncate" => Operation.Truncate, _ => Operation.Update };
            buffer.Add(Places, new Position(new Lsn(1), ++_ordinal), id, value, operation);
        }

        return buffer.Batch();
    }

    private ChangeBatch WithDeadLetters(ChangeBatch batch)
    {
        batch.SetAside = (change, _, _) =>
        {
            _deadLetters.Add(change.Key!.Value.Get<int>("id"));
            return default;
        };
        return batch;
    }

    private async Task<Task> WriteAsync(ISink sink, params (int Id, string? Value)[] rows) =>
        (await sink.WriteAsync(WithDeadLetters(BatchOf(rows)), default).AsTask().InTime()).Durable;
}
