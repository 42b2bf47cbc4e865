using System.Text.Json.Nodes;
using CdcService.Replication.Operations;
using CdcService.Replication.Status;
using CdcService.Sinks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ResyncTests
{
    private const string Changes =
        "insert into items values (101, 'new'); update items set note = 'changed' where id = 1;"
        + " delete from items where id = 2";

    [Fact]
    public async Task A_resync_sends_a_readable_sink_only_what_differs_the_others_every_row_and_the_audit_log_the_gap()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items select generate_series(1, 100), 'first';"
            + " create table old (id int primary key); insert into old values (1)");
        rig.Use(rig.Options.Sinks[0], rig.Sqlite(), rig.Audit());
        await rig.CatchUpAsync();
        await rig.DropSlotAsync();
        await rig.Db.ExecuteAsync(Changes, "alter table old rename to new");
        await rig.FailsAsync(CdcErrorKind.Gap, "cdc resync");

        await rig.ResyncAsync();
        await rig.Db.ExecuteAsync("insert into items values (102, 'after')");
        Assert.All((await StoredStatus.ReadAsync(rig.Options, default)).Sinks, sink => Assert.Contains("does not exist", sink.ResyncDue));
        await rig.CatchUpAsync();

        var records = rig.AuditRecords()[101..].ConvertAll(record => JsonNode.Parse(record)!);
        var lastIdBeforeGap = (string?)JsonNode.Parse(rig.AuditRecords()[100])!["id"];
        Assert.Equal(("cdc.gap", lastIdBeforeGap), ((string?)records[0]["prefix"], (string?)records[0]["gapAfter"]));
        Assert.Equal(
            ["delete items 2", "insert items 102", "read items 1", "read items 101", "read new 1", "truncate old "],
            records[1..].Select(record => $"{record["op"]} {record["table"]} {record["key"]?["id"]}").Order());
        Assert.Null(await rig.IndexDifferenceAsync());
        var indexedTables = SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select distinct table_name from documents order by 1");
        Assert.Equal(["items", "new"], indexedTables);
        var reads = rig.Sink.Summary.Count(change => change.StartsWith("read", StringComparison.Ordinal));
        var truncates = rig.Sink.Summary.Count(change => change.StartsWith("truncate", StringComparison.Ordinal));
        Assert.Equal((101 + 102, 0), (reads, truncates));
        Assert.All((await StoredStatus.ReadAsync(rig.Options, default)).Sinks, sink => Assert.Null(sink.ResyncDue));
    }

    [Theory]
    [InlineData("{}", 25_000)]
    [InlineData("{ 'rules': [{ 'tables': 'items', 'mask': { 'id': { 'hashKey': 'sixteen letters!' } } }] }", 100)]
    public async Task Neither_many_differences_nor_a_masked_key_make_a_resync_empty_the_sink(string rules, int rows)
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items select generate_series(1, {rows}), 'first'");
        rig.Use(BuiltInSinks.File("file", rig.Cdc.Directory["changes.jsonl"]));
        rig.SetRules(rules);
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("update items set note = 'second'; delete from items where id <= 30");

        await rig.ResyncAsync();
        await rig.CatchUpAsync();

        Assert.DoesNotContain(rig.Cdc.Lines(), line => line.Contains("truncate"));
        var notes = Fold.Of(rig.Cdc.Lines()).Rows("items").Select(row => (string?)JsonNode.Parse(row)!["note"]);
        Assert.Equal(Enumerable.Repeat("second", rows - 30), notes);
    }

    [Fact]
    public async Task A_row_that_changes_during_a_resync_still_gets_the_large_value_that_it_missed()
    {
        await using var rig = await Rig.CreateAsync(
            "create table items (id int primary key, n int, body text); alter table items alter body set storage external");
        rig.Use(rig.Sqlite());
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1, 0, repeat('x', 5000))");
        await rig.ResyncAsync();

        rig.Start();
        await using var writer = await rig.Db.OpenAsync();
        await rig.Until(async () =>
        {
            await writer.RunAsync("update items set n = n + 1");
            return rig.Log.Count("is level") > 0;
        });
        await rig.SettleAsync();

        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Fact]
    public async Task A_resync_that_is_cut_short_leaves_a_gap_and_can_be_run_again()
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; insert into items values (1), (2)");
        rig.Use(rig.Sqlite());
        await rig.CatchUpAsync();
        await using var blocker = await rig.Db.OpenAsync();
        await blocker.RunAsync("begin; delete from items where id = 2");
        using var cut = new CancellationTokenSource();
        var resync = StartOver.ResyncAsync(rig.Options, rig.Log, cut.Token);
        await rig.LoggedAsync("waits for an open transaction");

        await cut.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => resync.InTime());
        await blocker.RunAsync("commit");

        await rig.FailsAsync(CdcErrorKind.Gap, "was cut short");
        await rig.ResyncAsync();
        await rig.CatchUpAsync();
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Theory]
    [InlineData(16, false)]
    [InlineData(17, true)]
    public async Task A_major_upgrade_as_the_manual_has_it_loses_no_change_and_empties_nothing(int from, bool keepsSlot)
    {
        var older = InstalledServers.PostgresBin(from);
        var newer = InstalledServers.PostgresBin(18);
        Assert.SkipWhen(older is null || newer is null, "pg_upgrade needs PostgreSQL 16 to 18 from conda-forge.");
        await using var server = await PostgresServer.StartUnrelatedAsync(older);
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync("""
            create type pair as (a int, b text);
            create table items (id int primary key, note text, pair pair) partition by range (id);
            create table items_all partition of items default;
            insert into items select generate_series(1, 100), 'first', (1, 'a')::pair
            """);
        using var cdc = new HostedCdc();
        cdc.Configure(new
        {
            source = new { connection = database.Url },
            sinks = new object[]
            {
                new { type = "sqlite", path = "search.db" },
                new { type = "audit", directory = "audit" },
                new { type = "file", path = "changes.jsonl" },
            },
        });
        await cdc.CatchUpAsync();
        await database.ExecuteAsync("update items set note = 'before' where id = 3");
        await cdc.CatchUpAsync();

        await using var upgraded = await server.UpgradeAsync(newer);
        database = upgraded.Database(database.Name);
        Assert.Equal(keepsSlot, await database.ScalarAsync<bool>("select exists (select from pg_replication_slots)"));
        var (code, _, errors) = await cdc.RunAsync("run");
        Assert.Equal(3, code);
        Assert.Contains($"upgraded from {from} to 18", errors);

        // If the slot survived the upgrade, nothing is lost even when the application writes before the resync.
        await database.ExecuteAsync(keepsSlot ? Changes : "");
        Assert.Equal(keepsSlot, (await cdc.RunAsync("resync", "--yes")).Output.Contains("is kept"));
        await database.ExecuteAsync(keepsSlot ? "" : Changes);
        await cdc.CatchUpAsync();
        await cdc.CatchUpAsync();

        var operations = cdc.Lines("audit/00000000000000000001.jsonl")[100..].Select(record => (string?)JsonNode.Parse(record)!["op"]);
        Assert.Equal(["update", "message", "insert", "update", "delete"], operations);
        Assert.Equal(104, cdc.Lines().Count);
        Assert.Null(await Fold.DifferenceAsync(database, "select * from items", SqliteIndex.Rows(cdc.Directory["search.db"], "items")));
        Assert.Equal(0, (await cdc.RunAsync("audit", "verify")).Code);
    }
}
