using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>One stream for every event, in a Redis that has each write on disk before it answers.</summary>
internal sealed class RedisStream(RedisServer server) : IDestination
{
    private readonly Checker _checker = new(isRuled: false) { IsOnce = true, StartsOverAtGap = true };

    public string Name => "redis-stream";

    public static async Task<IDestination?> StartAsync() =>
        new RedisStream(await RedisServer.StartAsync("appendonly yes", "appendfsync always"));

    public object Sink(object rules) => new { name = Name, type = "redis", url = server.Url, stream = "bank", messageStream = "bank" };

    public async Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap) =>
        await _checker.ViolationsAsync(source, await server.EventsAsync("cdc:bank"), hadGap);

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
