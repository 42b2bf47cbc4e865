using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A cache in a server that keeps nothing on disk. That is Valkey if it is installed, and otherwise Redis.</summary>
internal sealed class RedisCache(RedisServer server) : RedisDestination(server)
{
    public override string Name => "redis-cache";

    public override bool IsVolatile => true;

    public static async Task<IDestination?> StartAsync() =>
        new RedisCache(await RedisServer.StartValkeyAsync() ?? await RedisServer.StartAsync());

    public override object Sink(object rules) => new { name = Name, type = "redis", url = Server.Url, mode = "cache", rules };

    public override Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap) =>
        Stage.RuledDifferencesAsync(source, table => Server.ValuesAsync($"cdc:public.{table}:*"));
}
