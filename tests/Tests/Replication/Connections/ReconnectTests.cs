namespace CdcService.Tests;

public sealed class ReconnectTests
{
    [Fact]
    public async Task An_idle_stream_does_not_hold_up_a_shutdown_and_reconnects_without_repeating()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)", "create temporary table unpublished (n int)");
        await rig.ReceivedAsync(1);

        await rig.Server.StopAsync();
        await rig.LoggedAsync("Information: Not streaming");
        await rig.Server.StartAgainAsync();
        await rig.Db.ExecuteAsync("insert into items values (2)");

        await rig.ReceivedAsync(2);
        Assert.Equal([1, 2], rig.Sink.Ids);
    }

    [Fact]
    public async Task A_stuck_sink_does_not_hold_up_a_shutdown_and_loses_nothing()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.StartAsync();
        rig.Sink.Withhold();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.ReceivedAsync(1);

        await rig.Server.StopAsync();
        await rig.Server.StartAgainAsync();
        Assert.True(await rig.ConfirmedAsync() <= rig.Sink.Changes[0].Position.Lsn);
        rig.Sink.Release();
        await rig.Db.ExecuteAsync("insert into items values (2)");

        await rig.SettleAsync();
        Assert.Equal([1, 2], rig.Sink.Ids);
    }

    [Theory]
    [InlineData("cut")]
    [InlineData("silent")]
    [InlineData("silent in the middle of a message")]
    public async Task A_dead_connection_is_noticed_and_replaced(string fault)
    {
        await using var rig = await Rig.OnOwnServerAsync();
        using var proxy = new FaultProxy(rig.Server.Port);
        rig.Options.Source.Connection = rig.Db.UrlAt(proxy.Port);
        rig.Options.Source.Timeout = TimeSpan.FromSeconds(2);
        await rig.StartAsync();

        if (fault == "cut")
            proxy.Cut();
        else
            proxy.FreezeAfter(fault == "silent" ? 0 : 100_000);

        // The larger value fills the socket, so the walsender can send nothing more, not even an error.
        var megabytes = fault == "silent" ? 20 : 1;
        await rig.Db.ExecuteAsync($"insert into items values (1, repeat('x', {megabytes} * 1000000))", "insert into items values (2)");

        await rig.SettleAsync();
        Assert.Equal([1, 2], rig.Sink.Ids);
        Assert.Equal(2, rig.Log.Count("Streaming"));
    }

    [Fact]
    public async Task A_walsender_that_is_silent_because_it_is_busy_or_idle_is_left_alone()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, "log_statement = all");
        rig.Options.Source.Timeout = TimeSpan.FromSeconds(2);
        rig.Options.Source.PollInterval = TimeSpan.FromHours(1);
        await rig.StartAsync();
        int Probes() => rig.Server.Log.Split("WalSenderMain").Length;
        await rig.Until(() => Probes() > 3);

        // The walsender reads this catalog when it meets the table's first change, and nothing else does.
        await using var blocker = await rig.Db.OpenAsync();
        await blocker.RunAsync("begin; insert into items values (1); prepare transaction 'row'");
        await blocker.RunAsync("begin; lock table pg_publication_rel");
        await rig.Db.ExecuteAsync("commit prepared 'row'");
        await rig.Db.Until("select wait_event_type = 'Lock' from pg_stat_activity where backend_type = 'walsender'");
        var probes = Probes();
        await rig.Until(() => Probes() > probes + 3);
        await blocker.RunAsync("commit");

        await rig.ReceivedAsync(1);
        Assert.Equal(0, rig.Log.Count("Not streaming"));
    }

    [Fact]
    public async Task A_service_that_has_run_before_waits_for_its_server_and_can_be_stopped_meanwhile()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.CatchUpAsync();
        await rig.Server.StopAsync();

        rig.Start();
        await rig.Until(() => rig.Log.Count("Connecting again") >= 2);
        await rig.StopAsync();

        await rig.FailsAsync(CdcErrorKind.Failure, "that the server is running");
    }
}
