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

    [Fact]
    public async Task When_cdc_is_the_standby_no_commit_hangs_on_a_cache_and_what_needs_the_source_says_why_it_cannot_go_on()
    {
        await using var rig = await Rig.OnOwnServerAsync($"""
            {Shop.Schema}
            create table items (id int primary key, note text, doc text); alter table items alter doc set storage external;
            create table filtered (like items including all);
            insert into items values (1, 'a', repeat('x', 9000)); insert into filtered table items
            """);
        using var redis = await RedisServer.StartAsync();
        rig.Define(Shop.Catalog);
        rig.Options.Sinks[0].Tables = ["documents.*"];
        rig.Options.Sinks.Add(RedisSink.Register("redis", new() { Url = redis.Url, Mode = RedisMode.Cache }));
        rig.SetRules("{ 'rules': [{ 'tables': 'filtered', 'where': { 'note': { 'ne': 'a' } } }] }", "redis");
        var fetching = rig.AddSink("fetching", "filtered");
        rig.Options.Sinks[^1].Unchanged = UnchangedValues.Fetch;
        await rig.CatchUpAsync();
        await SetStandbysAsync(rig, "cdc");
        await rig.StartAsync();
        await rig.Db.Until("select exists (select from pg_stat_replication where sync_state = 'sync')");

        await rig.Db.ExecuteAsync("update items set note = 'b'").InTime();
        Assert.Null(await Fold.DifferenceAsync(rig.Db, "select * from items", await redis.ValuesAsync("cdc:public.items:*")));

        var commit = rig.Db.ExecuteAsync("update filtered set note = 'b'; update countries set name = 'Sverige'");
        await rig.LoggedAsync("documents.catalog cannot be rendered, because synchronous_standby_names lists cdc");
        await rig.Until(() => Refuses("redis") && Refuses("fetching"));
        Assert.Empty(await redis.KeysAsync("cdc:public.filtered:*"));
        await rig.Db.ExecuteAsync("alter system reset synchronous_standby_names", "select pg_reload_conf()");
        await commit.InTime();
        await rig.SettleAsync();
        Assert.Null(await Fold.DifferenceAsync(rig.Db, "select * from filtered", await redis.ValuesAsync("cdc:public.filtered:*")));
        Assert.DoesNotContain(fetching.Changes, change => change.HasUnchanged);
        Assert.Contains("Sverige", string.Concat(rig.Sink.Documents()));

        bool Refuses(string sink) => rig.Log.ToString().Split('\n').Any(line => line.Contains(sink) && line.Contains("cannot be fetched"));
    }

    private static Task SetStandbysAsync(Rig rig, string names) =>
        rig.Db.ExecuteAsync($"alter system set synchronous_standby_names = '{names}'", "select pg_reload_conf()");
}
