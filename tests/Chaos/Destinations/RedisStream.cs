using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>One stream for every event, in a Redis that has each write on disk before it answers.</summary>
internal sealed class RedisStream(RedisServer server) : RedisDestination(server)
{
    private readonly Checker _checker = new(isRuled: false) { IsOnce = true, StartsOverAtGap = true };

    public override string Name => "redis-stream";

    public static async Task<IDestination?> StartAsync() =>
        new RedisStream(await RedisServer.StartAsync("appendonly yes", "appendfsync always"));

    public override object Sink(object rules) =>
        new { name = Name, type = "redis", url = Server.Url, stream = "bank", messageStream = "bank" };

    public override async Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap) =>
        await _checker.ViolationsAsync(source, await Server.EventsAsync("cdc:bank"), hadGap);
}
