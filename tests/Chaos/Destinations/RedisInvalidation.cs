using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>
/// An application's own cache of each account's version. Each check fills it anew, and finds a key that has outlived a change
/// of its account.
/// </summary>
internal sealed class RedisInvalidation(RedisServer server) : IDestination
{
    public string Name => "redis-invalidation";

    public static async Task<IDestination?> StartAsync() =>
        new RedisInvalidation(await RedisServer.StartAsync("appendonly yes", "appendfsync always"));

    public object Sink(object rules)
    {
        string[] tables = ["accounts"], keys = ["account:{key}"];
        return new { name = Name, type = "redis", url = server.Url, mode = "invalidate", invalidate = new[] { new { tables, keys } } };
    }

    public async Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap)
    {
        var current = await source.ColumnAsync<string>("select id || ' at version ' || version from accounts");
        var cached = await server.ValuesAsync("account:*");
        await Task.WhenAll(current.Select(account => server.Db.StringSetAsync($"account:{account.Split(' ')[0]}", account)));
        return cached.Except(current).Take(1).Select(stale => $"the cache still has account {stale}");
    }

    public async Task CrashAsync(Func<Task> whileDown)
    {
        server.Kill();
        await whileDown();
        await server.StartAgainAsync();
    }

    public ValueTask DisposeAsync()
    {
        server.Dispose();
        return default;
    }
}
