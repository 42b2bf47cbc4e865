using CdcService.Sinks.Redis;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class VisibilityTests
{
    [Fact]
    public async Task A_sink_that_waits_gets_a_commit_only_after_the_synchronous_standby_and_never_waits_for_itself()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        var eager = rig.AddSink("eager");
        rig.Options.Sinks[0].WaitsUntilVisible = true;
        using var redis = await RedisServer.StartAsync();
        var cache = new RedisSinkOptions { Url = redis.Url, Mode = RedisMode.Invalidate, Invalidate = { new(["items"], ["item:{key}"]) } };
        rig.Options.Sinks.Add(RedisSink.Register("redis", cache));
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        await rig.StartAsync();
        await SetStandbysAsync(rig, "standby");
        await rig.Db.Until("select exists (select from pg_stat_replication where sync_state = 'sync')");
        await standby.StopAsync();
        await redis.RunAsync("SET", "item:1", "absent");

        var commit = rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.WaitingAsync("waiting for a synchronous standby");

        Assert.Equal([1], eager.Ids);
        Assert.Equal(0, await rig.Db.ScalarAsync<long>("select count(*) from items"));
        Assert.Empty(rig.Sink.Ids);
        Assert.Equal(["item:1"], await redis.KeysAsync());

        await standby.StartAgainAsync();
        await commit.InTime();
        await rig.ReceivedAsync(1);
        await rig.Until(async () => await redis.KeysAsync() is []);

        await SetStandbysAsync(rig, "cdc");
        await rig.Db.Until("select exists (select from pg_stat_replication where sync_state = 'sync' and application_name = 'cdc')");
        await rig.Db.ExecuteAsync("insert into items values (2)").InTime();

        Assert.Equal([1, 2], rig.Sink.Ids);
        Assert.Equal(1, rig.Log.Count("\"main\" gets changes before queries see them"));
    }

    private static Task SetStandbysAsync(Rig rig, string names) =>
        rig.Db.ExecuteAsync($"alter system set synchronous_standby_names = '{names}'", "select pg_reload_conf()");
}
