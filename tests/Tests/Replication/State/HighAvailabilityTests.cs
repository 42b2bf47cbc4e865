using System.Diagnostics;
using CdcService.Replication.State;
using CdcService.Replication.Storage;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class HighAvailabilityTests
{
    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_second_instance_stands_by_and_takes_over_when_the_first_is_killed(bool inDatabase)
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1); create publication cdc for all tables");
        rig.Options.StateConnection = inDatabase ? rig.Db.Url : null;
        rig.ConfigureProgram(new { name = "main", type = "stdout" });
        using var first = rig.Cdc.Start("run");
        await first.LoggedAsync("Streaming");
        rig.Start();
        await rig.LoggedAsync("Standing by");
        await rig.Db.ExecuteAsync("insert into items values (2)");
        await rig.SettleAsync();

        first.Send(PosixSignalNumber.Kill);
        await rig.Db.ExecuteAsync("insert into items values (3)");
        await rig.SettleAsync();

        // The state table is in a publication of all tables, and its changes reach no sink.
        Assert.Equal(["insert items"], rig.Sink.Summary);
        Assert.Equal((2, !inDatabase), (first.Output.Count(c => c == '\n'), Directory.Exists(rig.Options.StateDirectory)));
    }

    [Fact]
    public async Task A_frozen_instance_is_deposed_and_cannot_overwrite_a_checkpoint_when_it_wakes()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.StateConnection = rig.Db.Url;
        rig.ConfigureProgram(new { name = "main", type = "stdout" });
        using var first = rig.Cdc.Start("run");
        await first.LoggedAsync("Streaming");
        rig.Start();
        await rig.LoggedAsync("Standing by");

        await ChildProcess.RunAsync("bash", ["-c", $"kill -STOP {first.Id}"]);
        var clock = Stopwatch.StartNew();
        await rig.LoggedAsync("Streaming");
        TestContext.Current.TestOutputHelper!.WriteLine($"Took over after {clock.Elapsed.TotalSeconds:0.0} s");
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.SettleAsync();
        await ChildProcess.RunAsync("bash", ["-c", $"kill -CONT {first.Id}"]);
        await first.LoggedAsync("Standing by");
        await rig.StopAsync();
        await first.LoggedAsync("Taking over");
        await rig.Db.ExecuteAsync("insert into items values (2)");

        await Wait.Until(() => first.Output.EndsWith('\n'));
        Assert.Equal([1], rig.Sink.Ids);
        Assert.Equal(2, (int)System.Text.Json.Nodes.JsonNode.Parse(first.Output)!["key"]!["id"]!);
    }

    [Fact]
    public async Task The_server_ends_a_silent_connection_to_the_state_only_if_it_has_asked_for_the_lock()
    {
        await using var rig = await Rig.CreateAsync();
        await using var store = new PostgresStateStore(rig.Db.Url, "cdc.state", "p");
        await store.ListAsync("");
        await rig.Db.ExecuteAsync("alter table cdc.state add timeout text default current_setting('idle_session_timeout')");

        await store.SaveAsync("of a command", "{}"u8.ToArray());
        Assert.True(await store.TryAcquireAsync(default));
        await store.SaveAsync("of the holder", "{}"u8.ToArray());

        Assert.Equal(["0", "6s"], await rig.Db.ColumnAsync<string>("select timeout from cdc.state order by name"));
    }

    [Fact]
    public async Task A_store_that_lost_its_lock_cannot_write()
    {
        await using var rig = await Rig.CreateAsync();
        await using var deposed = new PostgresStateStore(rig.Db.Url, "cdc.state", "p");
        await using var successor = new PostgresStateStore(rig.Db.Url, "cdc.state", "p");
        Assert.True(await deposed.TryAcquireAsync(default));
        Assert.False(await successor.TryAcquireAsync(default));

        await rig.Db.ExecuteAsync("""
            select pg_terminate_backend(pid) from pg_locks
            where locktype = 'advisory' and database = (select oid from pg_database where datname = current_database())
            """);
        await Wait.Until(() => successor.TryAcquireAsync(default));

        for (var attempt = 0; attempt < 2; attempt++)
        {
            await Assert.ThrowsAsync<LeaseLostException>(
                () => deposed.SaveAsync("catalog", new SavedCatalog(1, [], []), StateJson.Default.SavedCatalog));
        }

        Assert.Null(await successor.LoadAsync("catalog", StateJson.Default.SavedCatalog));
    }

    [Fact]
    public async Task State_in_the_source_does_not_hold_up_a_shutdown_and_survives_the_restart()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.StateConnection = rig.Db.Url;
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.SettleAsync();

        await rig.Server.StopAsync();
        await rig.Server.StartAgainAsync();
        await rig.Db.ExecuteAsync("insert into items values (2)");

        await rig.ReceivedAsync(2);
        Assert.Equal([1, 2], rig.Sink.Ids);
    }

    [Fact]
    public async Task A_state_table_that_stalls_makes_the_instance_wait_and_not_fail()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.StateConnection = rig.Db.Url;
        await rig.StartAsync();
        await using var blocker = await rig.Db.OpenAsync();
        await blocker.RunAsync("begin; lock cdc.state");

        await rig.LoggedAsync("Cannot reach the state table");
        await blocker.RunAsync("commit");
        await rig.Db.ExecuteAsync("insert into items values (1)");

        await rig.ReceivedAsync(1);
    }
}
