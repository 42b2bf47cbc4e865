using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>
/// An application's own cache of each account's version. Each check fills it anew, and finds a key that has outlived a change
/// of its account.
/// </summary>
internal sealed class RedisInvalidation(RedisServer server) : RedisDestination(server)
{
    public override string Name => "redis-invalidation";

    public static async Task<IDestination?> StartAsync() =>
        new RedisInvalidation(await RedisServer.StartAsync("appendonly yes", "appendfsync always"));

    public override object Sink(object rules)
    {
        string[] tables = ["accounts"], keys = ["account:{key}"];
        return new { name = Name, type = "redis", url = Server.Url, mode = "invalidate", invalidate = new[] { new { tables, keys } } };
    }

    public override async Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap)
    {
        var current = await source.ColumnAsync<string>("select id || ' at version ' || version from accounts");
        var cached = await Server.ValuesAsync("account:*");
        await Task.WhenAll(current.Select(account => Server.Db.StringSetAsync($"account:{account.Split(' ')[0]}", account)));
        return cached.Except(current).Take(1).Select(stale => $"the cache still has account {stale}");
    }
}
