using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A cache in a server that keeps nothing on disk. That is Valkey if it is installed, and otherwise Redis.</summary>
internal sealed class RedisCache(RedisServer server) : IDestination
{
    public string Name => "redis-cache";

    public bool IsVolatile => true;

    public static async Task<IDestination?> StartAsync() =>
        new RedisCache(await RedisServer.StartValkeyAsync() ?? await RedisServer.StartAsync());

    public object Sink(object rules) => new { name = Name, type = "redis", url = server.Url, mode = "cache", rules };

    public Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap) =>
        Stage.RuledDifferencesAsync(source, table => server.ValuesAsync($"cdc:public.{table}:*"));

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
