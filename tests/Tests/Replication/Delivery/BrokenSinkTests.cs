namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class BrokenSinkTests
{
    [Theory]
    [InlineData("recovers")]
    [InlineData("recovers after a restart")]
    [InlineData("recovers with no slot to spare")]
    public async Task A_broken_sink_is_detached_holds_the_slot_and_rejoins_in_order_under_load(string story)
    {
        var slots = story.EndsWith("spare", StringComparison.Ordinal) ? 1 : 5;
        await using var rig = await Rig.OnOwnServerAsync("create table items (id serial primary key)", $"max_replication_slots = {slots}");
        var (broken, repair) = AddBroken(rig);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        await rig.StartAsync();
        await using var writer = await rig.Db.OpenAsync();

        await WriteUntilAsync(() => rig.Log.Count("The sink broken is detached") > 0 && rig.Sink.Count > 5000);
        if (story.EndsWith("restart", StringComparison.Ordinal))
        {
            await rig.StopAsync();
            await rig.StartAsync();
            await WriteUntilAsync(() => rig.Log.Count("The sink broken is detached") > 1);
        }

        Assert.True(await rig.ConfirmedAsync() <= rig.Sink.Changes[0].Position.Lsn);
        repair();
        await WriteUntilAsync(() => rig.Log.Count("has rejoined") + rig.Log.Count("cannot have a stream of its own") > 0);
        await rig.SettleAsync();

        Assert.Equal(Enumerable.Range(1, await rig.Db.ScalarAsync<int>("select max(id) from items")), broken.Ids);
        Assert.Equal(rig.Sink.Lines, broken.Lines);
        await rig.Db.Until("select count(*) = 1 from pg_replication_slots");

        Task WriteUntilAsync(Func<bool> done) => rig.Until(async () =>
        {
            await writer.RunAsync("insert into items select from generate_series(1, 100)");
            return done();
        });
    }

    [Fact]
    public async Task A_sink_that_is_down_for_the_snapshot_gets_its_own_later()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items select generate_series(1, 10000); create table keyless as table items");
        var (broken, repair) = AddBroken(rig);
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("delete from items where id % 2 = 0; insert into keyless values (0)");
        await rig.ConvergedAsync("items", "keyless");
        var sent = rig.Sink.Count;

        repair();
        await rig.LoggedAsync("Copied");

        await rig.AssertMirrorsAsync(broken, "items", "keyless");
        Assert.Equal(sent, rig.Sink.Count);
    }

    [Fact]
    public async Task A_poison_event_stops_its_own_sink_and_a_restart_brings_it_back_with_no_gap()
    {
        await using var rig = await Rig.CreateAsync();
        var picky = rig.AddSink("picky");
        picky.OnWrite = batch => throw new SinkException("No.") { Position = batch[0].Position };
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.LoggedAsync("Error: The sink \"picky\" stopped at event");
        await rig.Db.ExecuteAsync("insert into items values (2)");
        await rig.ReceivedAsync(2);
        await Assert.ThrowsAsync<CdcException>(rig.StopAsync);
        picky.OnWrite = null;
        await rig.CatchUpAsync();

        Assert.Equal([1, 2], picky.Ids);
        Assert.Equal([1, 2], rig.Sink.Ids);
    }

    [Theory]
    [InlineData("max_slot_wal_keep_size = 64MB", "the server gives the slot up")]
    [InlineData("max_slot_wal_keep_size = -1", "fills the server's disk")]
    public async Task Retained_wal_is_warned_of_before_it_is_too_late(string setting, string risk)
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, setting);
        rig.Options.Source.RetainedWalWarningBytes = setting.EndsWith("MB", StringComparison.Ordinal) ? long.MaxValue : 40 << 20;
        await rig.StartAsync();
        rig.Sink.Withhold();

        await rig.Db.ExecuteAsync(
            "insert into items values (1)",
            "create table scratch as select repeat('x', 1000) from generate_series(1, 48000); drop table scratch");

        await rig.LoggedAsync(risk);
        Assert.Contains("The slowest sink is main", rig.Log.ToString());
    }

    private static (RecordingSink Sink, Action Repair) AddBroken(Rig rig)
    {
        var sink = new RecordingSink();
        var isDown = true;
        rig.Options.Sinks.Add(new SinkRegistration("broken", _ => OpenAsync()) { BufferBytes = 100_000 });
        rig.Options.DetachAfter = TimeSpan.FromMilliseconds(300);
        rig.Options.DrainTimeout = TimeSpan.FromSeconds(2);
        return (sink, () => Volatile.Write(ref isDown, false));

        ValueTask<ISink> OpenAsync() => Volatile.Read(ref isDown) ? throw new IOException("down") : new ValueTask<ISink>(sink);
    }
}
