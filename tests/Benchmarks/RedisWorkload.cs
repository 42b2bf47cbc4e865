using System.Text;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>
/// A backlog to Redis, beside <c>redis-cli --pipe</c> with the same events in a prepared file. That is the fastest way to load the
/// server, and it does not have to read PostgreSQL.
/// </summary>
internal static class RedisWorkload
{
    private const string Stream = "cdc:public.orders";

    public static async Task RunAsync(PostgresServer server, long rows, int runs)
    {
        var backlog = await Backlog.OfOrdersAsync(server, rows);
        using var directory = new TempDirectory();
        using var redis = await RedisServer.StartAsync("appendonly yes", "auto-aof-rewrite-percentage 0");
        var commands = (await Deliveries.EventsOfAsync(backlog)).Select(CommandOf);
        await File.WriteAllLinesAsync(directory["commands"], commands);
        var pipe = new Contender("redis-cli --pipe, prepared events", backlog.Rows, async () =>
        {
            await EmptyAsync();
            var result = await Measurement.OfAsync(
                "sh", "-c", "exec redis-cli -p \"$0\" --pipe < \"$1\"", $"{redis.Port}", directory["commands"]);
            Deliveries.RequireCount(await redis.Db.StreamLengthAsync(Stream), backlog.Rows);
            return result;
        });
        var url = redis.Url;
        var invalidate = new[] { new { tables = "orders", keys = "order:{key}" } };
        var streams = Deliveries.To(new { type = "redis", url }, EmptyAsync, () => redis.Db.StreamLengthAsync(Stream));
        var cache = Deliveries.To(new { type = "redis", url, mode = "cache" }, EmptyAsync, async () => await KeysAsync() - 1);
        var deletes = Deliveries.To(
            new { type = "redis", url, mode = "invalidate", invalidate }, FillAsync, async () => backlog.Rows - await KeysAsync());

        await Comparison.RunAsync(
            $"Backlog of {backlog.Rows:N0} inserts to Redis, with appendfsync everysec",
            runs,
            pipe,
            backlog.Cdc("cdc to a stream", streams),
            backlog.Cdc("cdc to a cache", cache),
            backlog.Cdc("cdc invalidating", deletes),
            backlog.Cdc("cdc to a file", Output.File()),
            backlog.RecvLogical());
        await backlog.Database.DropSlotAsync(backlog.Base);

        Task EmptyAsync() => redis.RunAsync("FLUSHALL");

        async Task<long> KeysAsync() => long.Parse(await redis.RunAsync("DBSIZE"));

        async Task FillAsync()
        {
            await EmptyAsync();
            await redis.RunAsync("EVAL", "for id = 1, ARGV[1] do redis.call('SET', 'order:' .. id, 'cached') end", 0, backlog.Rows);
        }
    }

    /// <summary>An XADD in the server's protocol, without its last line feed.</summary>
    private static string CommandOf(string line)
    {
        string[] arguments = ["XADD", Stream, "*", "id", line.Split('"', 5)[3], "event", line];
        var parts = arguments.Select(argument => $"\n${Encoding.UTF8.GetByteCount(argument)}\r\n{argument}\r");
        return $"*{arguments.Length}\r{string.Concat(parts)}";
    }
}
