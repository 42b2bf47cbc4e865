using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>One transaction of rows with 1,100 bytes each: over 2 GB at the default size. What counts here is the peak memory.</summary>
internal static class LargeTransactionWorkload
{
    public static async Task RunAsync(PostgresServer server, Outputs outputs, long rows)
    {
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync(
            "create table items (id int primary key, body text); create publication cdc for table items",
            "select pg_create_logical_replication_slot('cdc', 'pgoutput')",
            $"insert into items select g, repeat('x', 1100) from generate_series(1, {rows}) g");
        var comparison = new Comparison($"One transaction of {rows * 1100 / 1e9:0.0} GB", runs: 1);
        comparison.Add("cdc to a file", rows, () => outputs.ToFileAsync(new { connection = database.Url, snapshot = "never" }, rows));
        await comparison.RunAsync();
    }
}
