namespace CdcService.Tests;

public sealed class ContinuityTests
{
    [Theory]
    [InlineData("select pg_drop_replication_slot('{0}')", "does not exist")]
    [InlineData(
        "select pg_drop_replication_slot('{0}')|select pg_create_logical_replication_slot('{0}', 'pgoutput')",
        "past the checkpoint")]
    [InlineData("select pg_replication_slot_advance('{0}', pg_current_wal_lsn())", "advanced by another client")]
    [InlineData(
        "alter system set max_slot_wal_keep_size = 0|select pg_reload_conf()|select pg_switch_wal()"
        + "|create table t ()|select pg_switch_wal()|checkpoint",
        "invalidated")]
    [InlineData("drop publication cdc", "was dropped or replaced")]
    [InlineData("drop publication cdc, cdc_inserts; create publication cdc for all tables", "was dropped or replaced")]
    public async Task A_gap_exits_3_and_reset_starts_over_with_a_snapshot_that_clears_what_is_gone(string damage, string cause)
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; insert into items values (1), (2)");
        rig.ConfigureProgram();
        await rig.Cdc.CatchUpAsync();
        await rig.Db.Until("select not active from pg_replication_slots");
        var damageSteps = string.Format(damage, rig.Slot).Split('|');
        await rig.Db.ExecuteAsync(["delete from items where id = 1; insert into items values (3)", .. damageSteps]);

        var (code, _, errors) = await rig.Cdc.RunAsync("run");
        Assert.Contains(cause, errors);
        Assert.Contains("cdc reset", errors);
        Assert.Equal(3, code);

        Assert.Equal(2, (await rig.Cdc.RunAsync("reset")).Code);
        Assert.Equal(0, (await rig.Cdc.RunAsync("reset", "--yes")).Code);
        await rig.Cdc.CatchUpAsync();
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "items"));
    }

    [Fact]
    public async Task A_publication_that_is_dropped_while_streaming_is_a_gap_and_what_it_hid_is_not_confirmed()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Source.PollInterval = TimeSpan.FromHours(1);
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("drop publication cdc", "insert into items values (1)");
        var afterInsert = await rig.Db.WalEndAsync();

        await rig.FailsAsync(CdcErrorKind.Gap, "publication");
        Assert.True(await rig.ConfirmedAsync() < afterInsert);
    }

    [Theory]
    [InlineData("another cluster", "another PostgreSQL cluster")]
    [InlineData("a backup", "restored from a backup")]
    [InlineData("a standby that was behind", "promoted while it was behind")]
    public async Task Another_history_is_a_gap(string other, string cause)
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.CatchUpAsync();
        await using var server = other == "another cluster"
            ? await PostgresServer.StartUnrelatedAsync()
            : await rig.Server.CopyAsync(asStandby: other != "a backup");
        if (other.EndsWith("behind", StringComparison.Ordinal))
            await server.PromoteAsync();
        await rig.CaptureAsync("insert into items select generate_series(1, 5000)");

        rig.Options.Source.Connection = other == "another cluster" ? server.Database().Url : rig.Db.UrlAt(server.Port);

        await rig.FailsAsync(CdcErrorKind.Gap, cause);
    }

    [Theory]
    [InlineData(SnapshotMode.Initial, 2)]
    [InlineData(SnapshotMode.Never, 0)]
    public async Task When_the_state_is_lost_and_the_slot_survives_the_tables_are_backfilled_unless_snapshot_is_never(
        SnapshotMode mode, int reads)
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        rig.Options.Source.Snapshot = mode;
        await rig.CatchUpAsync();

        Directory.Delete(rig.Options.StateDirectory, recursive: true);
        await rig.CatchUpAsync();

        Assert.Equal(Enumerable.Repeat("read items", reads), rig.Sink.Summary);
    }
}
