namespace CdcService.Tests;

public sealed class PositionTests
{
    [Fact]
    public async Task Copied_rows_and_interleaved_transactions_come_in_commit_order_with_distinct_positions()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.CatchUpAsync();
        await using var early = await rig.Db.OpenAsync();
        await early.RunAsync("begin; insert into items values (4)");
        await using var late = await rig.Db.OpenAsync();
        await using (var copy = await late.BeginTextImportAsync("copy items (id) from stdin"))
            await copy.WriteAsync("1\n2\n3\n");
        await early.RunAsync("insert into items values (5); commit");

        await rig.CatchUpAsync();

        Assert.Equal([1, 2, 3, 4, 5], rig.Sink.Ids);
        Assert.Equal([1L, 2, 3, 1, 2], rig.Sink.Changes.Select(change => change.Position.Ordinal));
        Assert.True(rig.Sink.Changes[2].Position < rig.Sink.Changes[3].Position);
    }

    [Fact]
    public async Task An_existing_slot_without_a_checkpoint_is_read_from_its_own_position()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.Db.ExecuteAsync(
            "create publication cdc for table items",
            $"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput')",
            "insert into items values (1)");

        await rig.CatchUpAsync();

        // Nothing shows that a snapshot was ever finished, so the table is backfilled too.
        Assert.Equal(["insert items", "read items"], rig.Sink.Summary);
    }

    [Fact]
    public async Task The_slot_advances_when_only_other_tables_and_databases_are_written()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table other (n int)");
        rig.Options.Source.Tables = ["items"];
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("insert into other values (1)");
        await rig.SettleAsync();
        var before = await rig.ConfirmedAsync();
        await rig.Server.Database().ExecuteAsync("create temporary table elsewhere (n int)");
        await rig.SettleAsync();

        Assert.True(await rig.ConfirmedAsync() > before);
        Assert.Empty(rig.Sink.Changes);
    }

    [Fact]
    public async Task A_run_until_caught_up_includes_asynchronous_commits_that_are_not_flushed_yet()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, "synchronous_commit = off", "wal_writer_delay = 1s");

        Assert.Equal(2, (await rig.CaptureAsync("insert into items values (1)", "insert into items values (2)")).Count);
    }

    [Fact]
    public async Task After_a_server_crash_moves_the_slot_back_the_checkpoint_skips_what_was_delivered()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.CaptureAsync("insert into items values (1)");
        var confirmed = await rig.ConfirmedAsync();

        await rig.Server.StopAsync("immediate");
        await rig.Server.StartAgainAsync();
        Assert.True(await rig.ConfirmedAsync() < confirmed);
        await rig.Db.ExecuteAsync("insert into items values (2)");
        await rig.CatchUpAsync();

        Assert.Equal([1, 2], rig.Sink.Ids);
    }

    [Fact]
    public async Task A_clean_stop_confirms_its_last_position_before_it_returns()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.StartAsync();
        rig.Sink.Withhold();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.ReceivedAsync(1);

        var stopping = rig.StopAsync();
        rig.Sink.Release();
        await stopping;

        Assert.True(await rig.ConfirmedAsync() > rig.Sink.Changes[0].Position.Lsn);
    }

    [Fact]
    public async Task A_stop_in_the_middle_of_a_large_transaction_repeats_nothing()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.DrainTimeout = TimeSpan.FromSeconds(10);
        rig.Options.Sinks[0].BufferBytes = 1;
        await rig.StartAsync();
        rig.Sink.Withhold();
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 10000)");
        await rig.ReceivedAsync(1);

        // The reader gives up on the transaction while the sink still has time.
        var stopping = rig.StopAsync();
        await rig.LoggedAsync("in the middle of a transaction");
        rig.Sink.Release();
        await stopping;
        Assert.InRange(rig.Sink.Count, 1, 9999);
        await rig.CatchUpAsync();

        Assert.Equal(Enumerable.Range(1, 10000), rig.Sink.Ids);
    }
}
