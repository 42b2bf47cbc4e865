using CdcService.Tests;

[assembly: AssemblyFixture(typeof(SharedServer))]
[assembly: CollectionBehavior(MaxParallelThreads = 5)]

namespace CdcService.Tests;

/// <summary>
/// The server of all tests that do not stop it or hold a transaction open, which would keep others from creating a
/// slot. It starts when a test first asks, so the suites that need none run without it.
/// </summary>
public sealed class SharedServer : IAsyncDisposable
{
    // Autovacuum would start a worker in each of the hundreds of databases, every minute.
    private static readonly Lazy<Task<PostgresServer>> Server =
        new(() => PostgresServer.StartAsync("max_connections = 200", "autovacuum = off"));

    private static readonly Lazy<Task<OpenSearchServer?>> Search = new(OpenSearchServer.StartAsync);

    public static Task<PostgresServer> GetAsync() => Server.Value;

    /// <summary>Null if it is not installed.</summary>
    public static Task<OpenSearchServer?> OpenSearchAsync() => Search.Value;

    public async ValueTask DisposeAsync()
    {
        if (Search.IsValueCreated)
            (await Search.Value)?.Dispose();
        if (Server.IsValueCreated)
            await (await Server.Value).DisposeAsync();
    }
}
