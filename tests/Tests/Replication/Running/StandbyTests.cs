namespace CdcService.Tests;

[Trait("Suite", "Core")]
public sealed class StandbyTests
{
    [Fact]
    public async Task Of_several_hosts_the_primary_is_found()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        using var down = new FaultProxy(PostgresServer.FreePort());
        var hosts = $"127.0.0.1:{down.Port},127.0.0.1:{standby.Port},127.0.0.1:{rig.Server.Port}";
        rig.Options.Source.Connection = $"postgres://postgres@{hosts}/{rig.Db.Name}";

        Assert.Single(await rig.CaptureAsync("insert into items values (1)"));
        Assert.Contains($"on 127.0.0.1:{rig.Server.Port}", rig.Log.ToString());
    }

    [Fact]
    public async Task A_failover_slot_survives_a_promotion()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        Assert.SkipWhen(rig.Server.Version < 17, "Failover slots came in PostgreSQL 17.");
        await rig.Db.ExecuteAsync("select pg_create_physical_replication_slot('standby', true)");
        await using var standby = await rig.Server.CopyAsync(
            asStandby: true, "primary_slot_name = 'standby'", "hot_standby_feedback = on", "sync_replication_slots = on");
        var promoted = standby.Database(rig.Db.Name);
        await promoted.ExecuteAsync("select pg_drop_replication_slot('standby')");
        await rig.Db.ExecuteAsync("alter system set synchronized_standby_slots = 'standby'", "select pg_reload_conf()");
        rig.Options.Source.Connection = $"postgres://postgres@127.0.0.1:{rig.Server.Port},127.0.0.1:{standby.Port}/{rig.Db.Name}";
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.Until(async () =>
        {
            await rig.Db.ExecuteAsync("select pg_log_standby_snapshot(), pg_current_xact_id()");
            return await promoted.ScalarAsync<bool>("select exists (select from pg_replication_slots where synced and not temporary)");
        });
        await rig.Db.ExecuteAsync("insert into items values (2)");
        await rig.ReceivedAsync(2);

        await rig.Server.StopAsync("immediate");
        await standby.PromoteAsync();
        await promoted.ExecuteAsync("insert into items values (3)");

        await rig.ReceivedAsync(3);
        Assert.Equal([1, 2, 3], rig.Sink.Ids);
        await rig.StopAsync();
    }

    [Fact]
    public async Task A_standby_is_snapshotted_streamed_and_backfilled_from_and_may_be_promoted_meanwhile()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            $"{Rig.Items}; insert into items select g, '0' from generate_series(1, 2000) g;"
            + " create publication cdc for table items");
        await using var standby = await rig.Server.CopyAsync(asStandby: true, "hot_standby_feedback = on");
        rig.Options.Source.Connection = rig.Db.UrlAt(standby.Port);
        rig.Options.Source.SnapshotRowsPerSecond = 2000;
        if (rig.Server.Version < 16)
        {
            await rig.FailsAsync(CdcErrorKind.Failure, "Connect to the primary");
            return;
        }

        rig.Start();
        await using var writer = await rig.Db.OpenAsync();
        var random = new Random(6);
        await WriteUntilAsync(() => rig.Log.Count("Streaming") > 0 && rig.Log.Count("Copied") > 0);
        await rig.BackfillAsync("items");
        await WriteUntilAsync(() => rig.Log.Count("Copied") > 1);
        await rig.ConvergedAsync("items");
        var histories = rig.Sink.Changes.GroupBy(
            change => change.Key!.Value.Get<int>("id"),
            change => change.After!.Value.Get<int>("note"));
        foreach (var history in histories)
            Assert.Equal(history.Order(), history);

        await standby.PromoteAsync();
        await standby.Database(rig.Db.Name).ExecuteAsync("insert into items values (0)");
        await rig.Until(() => rig.Sink.Ids.Contains(0));
        await rig.StopAsync();
        await rig.CatchUpAsync();

        Task WriteUntilAsync(Func<bool> done) => rig.Until(async () =>
        {
            await writer.RunAsync($"update items set note = note::int + 1 where id % 50 = {random.Next(50)}");
            await writer.RunAsync("select pg_log_standby_snapshot()");
            return done();
        });
    }
}
