using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A copy in a second PostgreSQL server, which does not go back when the source is restored.</summary>
internal sealed class PostgresCopy(TestDatabase copy) : IDestination
{
    public string Name => "postgres";

    public static async Task<IDestination?> StartAsync()
    {
        var server = await PostgresServer.StartAsync("shared_buffers = 16MB", "max_wal_size = 32MB", "min_wal_size = 32MB");
        return new PostgresCopy(server.Database());
    }

    public object Sink(object rules) => new { name = Name, type = "postgres", connection = copy.Url, rules };

    public Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap) =>
        Stage.RuledDifferencesAsync(source, table => copy.ColumnAsync<string>($"select to_json(whole_row)::text from {table} whole_row"));

    public async Task CrashAsync(Func<Task> whileDown)
    {
        await copy.Server.StopAsync("immediate");
        await whileDown();
        await copy.Server.StartAgainAsync();
    }

    public ValueTask DisposeAsync() => copy.Server.DisposeAsync();
}
