using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>An index for each table, in Meilisearch.</summary>
internal sealed class MeilisearchIndexes(MeilisearchServer server) : IDestination
{
    public string Name => "meilisearch";

    /// <summary>Null if it is not installed.</summary>
    public static async Task<IDestination?> StartAsync() =>
        await MeilisearchServer.StartAsync() is { } server ? new MeilisearchIndexes(server) : null;

    public object Sink(object rules) => new { name = Name, type = "meilisearch", url = server.Url, index = "{table}", rules };

    public Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap) =>
        Stage.RuledDifferencesAsync(source, server.RowsAsync);

    public async Task CrashAsync(Func<Task> whileDown)
    {
        server.Kill();
        await whileDown();
        await server.RestartAsync();
    }

    public ValueTask DisposeAsync()
    {
        server.Dispose();
        return default;
    }
}
