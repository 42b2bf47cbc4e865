using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Workloads over the backlog's table, at its full size and at a tenth of it.</summary>
internal static class TableWorkloads
{
    public static async Task SnapshotAsync((TestDatabase Database, long Rows)[] sizes, Outputs outputs, int runs)
    {
        var comparison = new Comparison("Snapshot", runs);
        comparison.Add($"psql COPY, {sizes[0].Rows:N0} rows", sizes[0].Rows, () =>
            Measurement.OfAsync(PostgresServer.Tool("psql"), "-Xq", "-o", "/dev/null", "-c", "copy orders to stdout", sizes[0].Database.Url));
        foreach (var (database, rows) in sizes)
        {
            comparison.Add($"cdc to a file, {rows:N0} rows", rows, async () =>
            {
                var result = await outputs.ToFileAsync(new { connection = database.Url }, rows);
                await database.DropSlotAsync("cdc");
                return result;
            });
        }

        await comparison.RunAsync();
    }

    public static async Task VerifyAsync((TestDatabase Database, long Rows)[] sizes, Outputs outputs, int runs)
    {
        var comparison = new Comparison("cdc verify of a file sink", runs);
        using CdcProgram large = new(), small = new();
        foreach (var ((database, rows), cdc) in sizes.Zip([large, small]).Reverse())
            comparison.Add($"{rows:N0} rows", rows, await outputs.PrepareVerifyAsync(cdc, new { connection = database.Url, slot = database.Name }));
        await comparison.RunAsync();
        foreach (var (database, _) in sizes)
            await database.DropSlotAsync(database.Name);
    }
}
