using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Redis;
using CdcService.Testing;
using StackExchange.Redis;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class RedisSinkTests
{
    private const string Items = "cdc:public.items";

    internal static async Task<RedisServer> StartAsync(string product, params string[] settings)
    {
        var server = product == "Redis" ? await RedisServer.StartAsync(settings) : await RedisServer.StartValkeyAsync(settings);
        Assert.SkipWhen(server is null, "Valkey is not installed.");
        return server;
    }

    [Theory]
    [InlineData("Redis", RedisMode.Stream)]
    [InlineData("Redis", RedisMode.Cache)]
    [InlineData("Valkey", RedisMode.Stream)]
    [InlineData("Valkey", RedisMode.Cache)]
    public async Task It_conforms(string product, RedisMode mode)
    {
        using var server = await StartAsync(product);
        await SinkConformance.RunAsync(new()
        {
            Open = Sink(server.Url, mode).OpenAsync,
            Read = async () =>
            {
                var rows = mode == RedisMode.Cache
                    ? (await server.ValuesAsync($"{Items}:*")).Select(row => JsonNode.Parse(row))
                    : (await server.EventsAsync(Items)).Select(line => JsonNode.Parse(line)!["after"]);
                return rows.Select(row => ((int)row!["id"]!, (string)row["note"]!));
            },
            Break = () => FreezeAsync(server),
            Backup = async () =>
            {
                await server.RunAsync("SAVE");
                return server.CrashAsync;
            },
        });
    }

    [Theory]
    [InlineData("Redis")]
    [InlineData("Valkey")]
    public async Task Invalidation_conforms_as_an_application_that_reads_through_its_cache_sees_it(string product)
    {
        using var server = await StartAsync(product);
        var options = new RedisSinkOptions { Url = server.Url, Mode = RedisMode.Invalidate };
        options.Invalidate.Add(new(["items"], ["item:{key}"]));
        var table = new Dictionary<int, string>();
        await SinkConformance.RunAsync(new()
        {
            Open = async token => new AfterCommit(table, await RedisSink.Register("keys", options).OpenAsync(token)),
            Read = async () => await Task.WhenAll(table.Select(row => ReadThroughAsync(row.Key, row.Value))),
            Break = () => FreezeAsync(server),
        });

        async Task<(int, string)> ReadThroughAsync(int id, string note)
        {
            await server.Db.StringSetAsync($"item:{id}", note, when: When.NotExists);
            return (id, $"{await server.Db.StringGetAsync($"item:{id}")}");
        }
    }

    [Theory]
    [InlineData("Redis", UnchangedValues.Fetch)]
    [InlineData("Valkey", UnchangedValues.Omit)]
    public async Task Streams_and_a_cache_follow_every_kind_of_change_and_the_cache_is_repaired(string product, UnchangedValues unchanged)
    {
        const string Odd = "\"a:b.*[x]{y}\"";
        using var server = await StartAsync(product);
        await using var rig = await Rig.CreateAsync($"""
            {TestDatabase.Script("values.sql")};
            create table items (id int primary key, note text, doc text); alter table items alter doc set storage external;
            create table {Odd} (a text, b text, at timestamptz default '2026-01-05', primary key (a, b, at));
            create table emptied (id int primary key); insert into emptied select generate_series(1, 2500);
            create table dropped (id int primary key); insert into dropped values (1)
            """);
        rig.Use(Sink(server.Url, RedisMode.Stream), Sink(server.Url, RedisMode.Cache));
        rig.Options.Sinks[1].Unchanged = unchanged;
        await rig.CaptureAsync(
            "insert into items select g, 'a', repeat(g::text, case when g < 4 then 3000000 else 3000 end) from generate_series(1, 6) g",
            $"""insert into {Odd} values ('x:y', 'z'), ('x', 'y:z'), ('x%3Ay', 'z'), ('', e'\n"é😀\\')""",
            "insert into emptied values (0); truncate emptied; insert into emptied values (7)",
            "select pg_logical_emit_message(true, 'greeting', 'hello')");
        await rig.Db.ExecuteAsync(
            "update items set note = 'b'; update items set id = 9 where id = 1; update items set note = 'c' where id = 9",
            "update items set note = 'gone' where id = 5; delete from items where id = 5; drop table dropped");
        await rig.CatchUpAsync();

        (string Table, string Key)[] tables =
            [("awkward", "awkward"), ("items", "items"), ("emptied", "emptied"), (Odd, @"a%3Ab%2E\*\[x\]%7By%7D")];
        foreach (var (table, key) in tables)
            Assert.Null(await Fold.DifferenceAsync(rig.Db, $"select * from {table}", await server.ValuesAsync($"cdc:public.{key}:*")));
        Assert.Null(await Fold.Of(await server.EventsAsync(Items)).DifferenceAsync(rig.Db, "items"));
        Assert.Empty(await server.KeysAsync("cdc:public.dropped:*"));
        Assert.Contains("hello", Assert.Single(await server.EventsAsync("cdc:messages")));
        Assert.True((await rig.VerifyAsync("Cache")).IsOk);

        await server.RunAsync("DEL", $"{Items}:2");
        await server.RunAsync("MSET", $"{Items}:3", "{no JSON", $"{Items}:77", "{\"id\":77}", $"{Items}:1:a%3Ab", "{}", "cdc:own", "kept");
        Assert.False((await rig.VerifyAsync("Cache")).IsOk);
        Assert.True((await rig.VerifyAsync("Cache", repairs: true)).IsOk);
        Assert.Null(await Fold.DifferenceAsync(rig.Db, "select * from items", await server.ValuesAsync($"{Items}:*")));
        Assert.Equal(["kept"], await server.ValuesAsync("cdc:own"));
    }

    [Fact]
    public async Task A_cache_holds_joined_documents()
    {
        using var server = await StartAsync("Redis");
        await using var rig = await Shop.CreateAsync();
        rig.Use(Sink(server.Url, RedisMode.Cache));
        rig.Options.Sinks[0].Tables = ["documents.catalog"];

        await rig.CaptureAsync("update countries set name = 'Sverige'", "delete from products where id = 2");

        Assert.Equal(["cdc:documents.catalog:1"], await server.KeysAsync("cdc:documents*"));
        Assert.Contains("Sverige", Assert.Single(await server.ValuesAsync("cdc:documents*")));
        Assert.True((await rig.VerifyAsync("Cache")).IsOk);
    }

    [Fact]
    public async Task A_server_that_comes_back_empty_is_noticed_while_the_source_is_idle()
    {
        using var server = await StartAsync("Redis");
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items select generate_series(1, 20)");
        var refilled = new RedisSinkOptions { Url = server.Url, Prefix = "refilled:", Format = new JsonFormat(), Refill = true };
        rig.Use(Sink(server.Url, RedisMode.Stream), Sink(server.Url, RedisMode.Cache), RedisSink.Register("refilled", refilled));
        await rig.CatchUpAsync();
        await rig.StartAsync();

        await server.CrashAsync();

        await rig.Until(async () => (await server.KeysAsync($"{Items}:*")).Count == 20);
        await rig.Until(async () => (await server.EventsAsync("refilled:public.items")).Count == 20);
        await rig.LoggedAsync("accept the gap");
        Assert.Empty(await server.EventsAsync(Items));

        await Task.WhenAny(rig.StopAsync());
        await rig.ResyncAsync();
        await rig.CatchUpAsync();
        Assert.Equal(20, (await server.EventsAsync(Items)).Count);
        Assert.Contains("cdc.gap", Assert.Single(await server.EventsAsync("cdc:messages")));
    }

    [Fact]
    public async Task An_event_is_appended_once_though_its_answer_was_lost_and_the_stream_keeps_its_limit()
    {
        using var server = await StartAsync("Redis");
        using var proxy = new FaultProxy(server.Port);
        var sink = SinkDoctor.Load($"{{ 'type': 'redis', 'url': 'redis://127.0.0.1:{proxy.Port}', 'maxLength': 300 }}");
        await using (var first = (IBookmarkSink)await sink.OpenAsync(default))
        {
            await first.ReadBookmarkAsync(Synthetic.History, [], default);
            proxy.FreezeAfter(0);
            var write = first.DeliverAsync(Synthetic.Inserts(1, 50));
            await Wait.Until(() => proxy.HasFrozen);
            proxy.Cut();
            await Assert.ThrowsAsync<IOException>(() => write);
        }

        await SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(1, 80));
        Assert.Equal(Enumerable.Range(1, 80), await IdsAsync(server));

        await SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(81, 2000));
        var kept = await IdsAsync(server);
        Assert.InRange(kept.Count, 300, 400);
        Assert.Equal(Enumerable.Range(2081 - kept.Count, kept.Count), kept);
    }

    [Fact]
    public async Task A_refused_write_leaves_nothing_behind_and_says_why()
    {
        using var server = await StartAsync("Redis", "proto-max-bulk-len 1mb");
        var sink = Sink(server.Url, RedisMode.Stream);
        await using var deposed = (IBookmarkSink)await sink.OpenAsync(default);
        await deposed.ReadBookmarkAsync(Synthetic.History, [], default);
        var buffer = new Replication.Events.ChangeBuffer();
        buffer.Add(Synthetic.Table(), new Position(new Lsn(1), 1), 1);
        buffer.Add(Synthetic.Table("taken"), new Position(new Lsn(1), 2), 2);
        await server.RunAsync("SET", "cdc:public.taken", "text");

        await RefusedAsync<IOException>(SinkDoctor.DeliverAsync(sink, buffer.Batch()), "cdc:public.taken holds a string");
        await RefusedAsync<IOException>(deposed.DeliverAsync(Synthetic.Inserts(1, 1)), "someone else has written");
        await RefusedAsync<SinkException>(SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(1, 1, new('x', 1 << 20))), "proto-max-bulk-len");
        await server.RunAsync("CONFIG", "SET", "maxmemory", "1");
        await RefusedAsync<IOException>(SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(1, 1)), "Raise maxmemory");
        await server.RunAsync("CONFIG", "SET", "maxmemory", "0");
        Assert.Empty(await IdsAsync(server));

        await SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(1, 1));
        var foreign = Synthetic.History with { Pipeline = "another", Source = 7 };
        await RefusedAsync<CdcException>(SinkDoctor.DeliverAsync(sink, buffer.Batch(foreign)), "another pipeline's bookmark");
        await server.RunAsync("HSET", "cdc:#streams:Stream", "format", "2");
        await RefusedAsync<CdcException>(SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(2, 1)), "Upgrade cdc");
        Assert.Equal([1], await IdsAsync(server));

        using var replica = await StartAsync("Redis", $"replicaof 127.0.0.1 {server.Port}");
        Assert.Contains("Give the sink the primary's address", await SinkDoctor.ExamineAsync(Sink(replica.Url, RedisMode.Cache)));

        static async Task RefusedAsync<T>(Task write, string why)
            where T : Exception => Assert.Contains(why, (await Assert.ThrowsAsync<T>(() => write)).Message);
    }

    [Theory]
    [InlineData("Redis")]
    [InlineData("Valkey")]
    public async Task Invalidation_deletes_the_keys_of_old_and_new_rows_and_no_others(string product)
    {
        using var server = await StartAsync(product);
        await using var rig = await Rig.CreateAsync("""
            create table products (id int primary key, shop text); alter table products replica identity full;
            create table "t*" (a int, b text, primary key (a, b)); create table partial (id int primary key, shop text);
            insert into products values (1, 'old'), (2, null), (3, 'quiet'), (4, 'left'); insert into "t*" values (1, 'a b')
            """);
        var options = new RedisSinkOptions { Url = server.Url, Mode = RedisMode.Invalidate };
        options.Invalidate.Add(new(["p*"], ["product:{row.id}", "{{shop:{row.shop}}}:list"]));
        options.Invalidate.Add(new(["\"t*\""], ["{table}/{key}"]));
        rig.Use(RedisSink.Register("redis", options, rig.Log));
        rig.SetRules("{ 'rules': [{ 'tables': 'products', 'where': { 'id': { 'lt': 100 } } }] }");
        await rig.CatchUpAsync();
        string[] stale = ["product:1", "product:9", "product:2", "{shop:old}:list", "{shop:new}:list", "{shop:}:list", "t*/1:a b"];
        stale = [.. stale, "product:4", "{shop:left}:list"];
        string[] fresh = ["product:3", "t*/5:x", "tt/5:x", "{shop:quiet}:list"];
        await server.RunAsync("MSET", [.. stale.Concat(fresh).SelectMany(key => new[] { key, "cached" })]);

        await rig.Db.ExecuteAsync("update products set id = 9, shop = 'new' where id = 1; delete from products where id = 2");
        await rig.Db.ExecuteAsync("update \"t*\" set a = 2; update products set id = 100 where id = 4");
        await rig.CatchUpAsync();
        Assert.Equal(fresh, await server.KeysAsync());

        await rig.Db.ExecuteAsync("truncate \"t*\"");
        await rig.CatchUpAsync();
        Assert.Equal(fresh.Except(["t*/5:x"]), await server.KeysAsync());
        Assert.Equal(1, rig.Log.Count(@"deleted the 1 key(s) that match t\*/*"));
        Assert.NotEqual(0, rig.Log.Count("ALTER TABLE \"public\".\"partial\" REPLICA IDENTITY FULL"));

        await rig.StartAsync();
        server.Kill();
        await rig.Db.ExecuteAsync("delete from products where id = 3");
        await rig.LoggedAsync($"Redis at 127.0.0.1:{server.Port}");
        await server.StartAgainAsync();
        await rig.SettleAsync();
        Assert.Contains("cmdstat_unlink", await server.RunAsync("INFO", "commandstats"));
    }

    private static SinkRegistration Sink(string url, RedisMode mode) =>
        RedisSink.Register($"{mode}", new() { Url = url, Mode = mode, Format = new JsonFormat() });

    private static async Task<List<int>> IdsAsync(RedisServer server) =>
        (await server.EventsAsync(Items)).ConvertAll(line => (int)JsonNode.Parse(line)!["key"]!["id"]!);

    private static Task<Func<Task>> FreezeAsync(RedisServer server)
    {
        server.Process.Send(PosixSignalNumber.Stop);
        return Task.FromResult<Func<Task>>(() => Task.Run(() => server.Process.Send(PosixSignalNumber.Continue)));
    }

    /// <summary>Puts each change in a table before the sink gets it, as the source does.</summary>
    private sealed class AfterCommit(Dictionary<int, string> table, ISink sink) : ISink
    {
        public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
        {
            foreach (var change in batch)
                table[int.Parse($"{change.After!.Value["id"]}")] = $"{change.After.Value["note"]}";
            return sink.WriteAsync(batch, cancellationToken);
        }

        public ValueTask DisposeAsync() => sink.DisposeAsync();
    }
}
