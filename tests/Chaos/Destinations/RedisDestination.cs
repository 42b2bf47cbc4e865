using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A Redis or Valkey server, whichever mode the sink writes to it in.</summary>
internal abstract class RedisDestination(RedisServer server) : IDestination
{
    public abstract string Name { get; }

    public virtual bool IsVolatile => false;

    protected RedisServer Server => server;

    public abstract object Sink(object rules);

    public abstract Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap);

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
