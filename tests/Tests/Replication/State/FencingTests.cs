using CdcService.Replication.Events;
using CdcService.Replication.Storage;
using CdcService.Sinks;
using CdcService.Sinks.Elasticsearch;

namespace CdcService.Tests;

/// <summary>An instance that was replaced must write nothing over its successor's changes.</summary>
[Trait("Suite", "Once")]
public sealed class FencingTests
{
    [Fact]
    public async Task A_frozen_instance_sends_none_of_the_changes_that_it_held_when_it_wakes()
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; insert into items values (1, '0')");
        await using var web = await WebServer.StartAsync();
        rig.Options.StateConnection = rig.Db.Url;
        rig.ConfigureProgram(new { type = "webhook", url = web.Url, maxEvents = 1 });
        using var first = rig.Cdc.Start("run");
        await Wait.Until(() => web.Requests.Count == 1);
        using var second = rig.Cdc.Start("run");
        await second.LoggedAsync("Standing by");

        // The first instance is frozen during its first request, when it has nine more to make.
        var frozen = 0;
        web.Answer = (_, _) =>
        {
            if (Interlocked.Exchange(ref frozen, 1) == 0)
                first.Send(PosixSignalNumber.Stop);
            return Task.FromResult(200);
        };
        await rig.Db.ExecuteAsync(string.Concat(Enumerable.Range(1, 10).Select(version => $"update items set note = '{version}';")));
        await Wait.Until(() => web.Requests[^1].Text.Contains("\"note\":\"10\""));
        var delivered = web.Requests.Count;
        first.Send(PosixSignalNumber.Continue);
        await first.LoggedAsync("Standing by");

        Assert.Equal(delivered, web.Requests.Count);
    }

    [Fact]
    public async Task A_successor_that_gets_the_lock_early_sends_nothing_while_the_old_lease_can_be_running()
    {
        var old = new Lease(TimeSpan.FromMilliseconds(300));
        var successor = new Lease(TimeSpan.FromMilliseconds(300));
        old.Renew(new Lease.Moment());
        successor.WaitForPredecessor();

        await Wait.Until(() =>
        {
            successor.Renew(new Lease.Moment());
            return successor.IsValid;
        });

        Assert.False(old.IsValid);
        Assert.Throws<IOException>(Update(1, "", old).ThrowIfDeposed);
    }

    [Fact]
    public async Task A_search_server_refuses_a_request_that_arrives_after_the_successors_and_an_edit_by_hand_blocks_nobody()
    {
        await using var search = await SearchServer.StartAsync();
        using var proxy = new FaultProxy(new Uri(search.Options.Url).Port);
        await using ElasticsearchSink deposed = new(new() { Url = $"http://127.0.0.1:{proxy.Port}", Index = search.Index });
        await using ElasticsearchSink successor = new(search.Options);
        var old = new Lease(TimeSpan.FromHours(1)) { Fence = 1000 };
        var current = new Lease { Fence = 2000 };
        old.Renew(new Lease.Moment());
        var table = Synthetic.Table();
        await deposed.DeliverAsync(Update(1, "first", old, table));

        // The deposed sink's next request is under way when it loses the lease, and reaches the server last.
        var held = proxy.HoldRequests();
        var late = deposed.DeliverAsync(Update(2, "stale", old, table));
        await held.InTime();
        old.Revoke();
        await successor.DeliverAsync(Update(3, "newest", current));
        proxy.ReleaseRequests();

        await Assert.ThrowsAsync<IOException>(() => late);
        Assert.Equal(["""1 {"id":1,"note":"newest"}"""], await search.DocumentsAsync());
        for (var edit = 0; edit < 50; edit++)
            await search.PutAsync("1", "{}");
        await successor.DeliverAsync(Update(4, "mended", current));
        Assert.Equal(["""1 {"id":1,"note":"mended"}"""], await search.DocumentsAsync());
    }

    [Fact]
    public async Task An_index_file_and_an_audit_table_refuse_a_writer_that_another_has_passed()
    {
        await using var rig = await Rig.CreateAsync();
        foreach (var sink in new[] { rig.Sqlite(), BuiltInSinks.Audit("audit", new() { Connection = rig.Db.Url }) })
        {
            await using var deposed = await sink.OpenAsync(default);
            await deposed.DeliverAsync(Update(1, "first"));
            await using (var successor = await sink.OpenAsync(default))
                await successor.DeliverAsync(Update(3, "newest"));

            await Assert.ThrowsAsync<IOException>(() => deposed.DeliverAsync(Update(2, "stale")));
        }

        Assert.Equal(["""{"id":1,"note":"newest"}"""], SqliteIndex.Rows(rig.Cdc.Directory["search.db"], "items"));
        Assert.Equal(2, await rig.Db.ScalarAsync<long>("select count(*) from cdc.audit"));
    }

    private static ChangeBatch Update(int ordinal, string note, Lease? lease = null, Table? table = null)
    {
        var buffer = new ChangeBuffer();
        buffer.Add(table ?? Synthetic.Table(), new Position(new Lsn(1), ordinal), 1, note, Operation.Update);
        return buffer.Batch(Synthetic.History, lease);
    }
}
