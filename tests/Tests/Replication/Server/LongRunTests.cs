using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;

namespace CdcService.Tests;

/// <summary>Tests for faults that would show only after months of running, or on a large database.</summary>
public sealed class LongRunTests
{
    [Fact]
    public async Task A_backfill_and_a_new_table_finish_after_half_of_all_xids_have_passed()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, "autovacuum = off");
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.ReceivedAsync(1);
        await rig.SettleAsync();

        // pg_resetwal leaves no slot usable. So the slot is made again, and the same process goes on after a resync.
        var sent = new RecentCommits();
        sent.Add(rig.Sink.Changes[0].Transaction!.Value.Xid);
        await rig.StopAsync();
        await rig.DropSlotAsync();
        foreach (var xid in new[] { 1_200_000_000u, 2_400_000_000u })
            await rig.Server.AdvanceXidAsync(xid);
        await using (var database = await SourceDatabase.ConnectAsync(rig.Options.Source, default))
            Assert.Null(sent.OldestUnseenBy(await Visibility.NowAsync(database, default)));

        await rig.ResyncAsync();
        await rig.StartAsync();
        await rig.Db.ExecuteAsync(
            "insert into items values (2)",
            "create table added (id int primary key); insert into added values (1)",
            "alter table items add n int default 1");
        await rig.ConvergedAsync("items", "added");
    }

    [Theory]
    [InlineData("4294967290:4294967300:4294967295", 4294967289u, true)]
    [InlineData("4294967290:4294967300:4294967295", 4294967295u, false)]
    [InlineData("4294967290:4294967300:4294967295", 3u, true)]
    [InlineData("4294967290:4294967300:4294967295", 4u, false)]
    [InlineData("2400000000:2400000000:", 750u, true)]
    public void A_snapshot_is_read_across_a_wraparound(string snapshot, uint xid, bool isSeen) =>
        Assert.Equal(isSeen, new Visibility(snapshot).Sees(xid));

    [Fact]
    public async Task The_state_forgets_tables_and_types_that_were_dropped()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.StartAsync();
        await rig.Db.ExecuteAsync(
            "create type fleeting as enum ('mayfly'); create table scratch (id int primary key, f fleeting);"
            + " insert into scratch values (1, 'mayfly')");
        await rig.Until(() => SavedText().Contains("mayfly"));

        await rig.Db.ExecuteAsync("drop table scratch; drop type fleeting");

        await rig.Until(() => !SavedText().Contains("mayfly"));

        string SavedText() => File.ReadAllText(Path.Combine(rig.Options.StateDirectory, "catalog.json"));
    }

    [Fact]
    [Trait("Suite", "Once")]
    public async Task A_table_with_more_partitions_and_indexes_than_the_server_has_locks_is_copied_and_verified()
    {
        // The lock table has about 1,000 places here. With the defaults it takes 3,000 partitions to fill it.
        await using var rig = await Rig.OnOwnServerAsync(
            "create table items (id int primary key, a int, b int, c int) partition by range (id);"
            + " create index on items (a); create index on items (b); create index on items (c)",
            "max_locks_per_transaction = 10", "max_connections = 30", "max_wal_senders = 5", "max_prepared_transactions = 0");
        var partitions = Enumerable.Range(0, 700).Select(i =>
            $"create table p{i} partition of items for values from ({i}) to ({i + 1}); insert into p{i} values ({i})");
        await rig.Db.ExecuteAsync(partitions);
        var full = await Assert.ThrowsAsync<Npgsql.PostgresException>(() => rig.Db.ExecuteAsync("select count(*) from items"));
        Assert.Equal("out of shared memory", full.MessageText);
        rig.Use(rig.Sqlite());

        await rig.CatchUpAsync();
        await rig.BackfillAsync("items");
        await rig.CatchUpAsync();
        await ChildProcess.RunAsync("rm", ["-f", .. Directory.GetFiles(rig.Cdc.Directory.Root, "search.db*")]);
        await rig.CatchUpAsync();

        Assert.Equal(700, SqliteIndex.Rows(rig.Cdc.Directory["search.db"], "items").Count);
        Assert.True((await rig.VerifyAsync("index")).IsOk);
        Assert.DoesNotContain("shared memory", rig.Log.ToString());
    }

    [Fact]
    public async Task A_transaction_that_was_open_at_a_restart_is_not_read_into_a_temporary_file()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, "log_temp_files = 0");
        rig.Options.Source.BulkReadBytes = 1 << 20;
        rig.Options.PrefersBulk = true;
        await rig.CatchUpAsync();
        await using var writer = await rig.Db.OpenAsync();
        await writer.RunAsync("begin; insert into items select g, repeat('x', 1000) from generate_series(1, 25000) g");
        await rig.CatchUpAsync();
        await writer.RunAsync("commit; insert into items select -g, repeat('x', 1000) from generate_series(1, 1000) g");

        await rig.CatchUpAsync();

        Assert.Equal(26_000, rig.Sink.Count);
        Assert.DoesNotContain("temporary file", rig.Server.Log);
    }

    [Fact]
    public async Task A_wait_for_a_lock_is_in_the_log_and_in_the_status_until_it_ends()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        await rig.CatchUpAsync();
        rig.ConfigureProgram(new { name = "main", type = "stdout" });
        await rig.BackfillAsync("items");
        await using var holder = await rig.Db.OpenAsync();
        await holder.RunAsync("begin; lock table items");

        rig.Start();
        await rig.WaitingAsync("public.items waits for a lock");
        Assert.Contains("public.items waits for a lock", (await rig.Cdc.RunAsync("status")).Output);
        Assert.Equal(1, rig.Log.Count("public.items waits for a lock"));

        await holder.RunAsync("commit");
        await rig.ReceivedAsync(2);
        await rig.Until(async () => (await rig.StatusAsync()).Waits is []);
    }
}
