using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>
/// Fills an empty audit table on a second server, through cdc and by psql's COPY of the finished rows. The table, its indexes and
/// those rows are what cdc has made in a first run.
/// </summary>
internal static class AuditTableWorkload
{
    private const string Table = "cdc.audit";

    public static async Task RunAsync(PostgresServer source, long rows, int runs)
    {
        await using var target = await PostgresServer.StartAsync("fsync = on", "max_wal_size = 8GB");
        var log = await target.CreateDatabaseAsync();
        var backlog = await Backlog.OfOrdersAsync(source, rows);
        var output = new Output(
            async _ =>
            {
                await log.ExecuteAsync($"drop table if exists {Table}", "checkpoint");
                return new { type = "audit", connection = log.Url };
            },
            _ => CountAsync(log).GetAwaiter().GetResult());
        var cdc = backlog.Cdc("cdc, a backlog of inserts", output);
        await cdc.RunAsync();
        using var directory = new TempDirectory();
        await CopyAsync(log, $"to '{directory["rows"]}'");

        await Comparison.RunAsync(
            $"{backlog.Rows:N0} records into an audit table, whose server's CPU and memory are not counted",
            runs,
            new Contender("psql, COPY of the finished rows", backlog.Rows, () => LoadAsync(log, directory["rows"], backlog.Rows)),
            cdc);
        await backlog.Database.DropSlotAsync(backlog.Base);
    }

    private static async Task<Measurement> LoadAsync(TestDatabase log, string file, long rows)
    {
        await log.ExecuteAsync($"truncate {Table}", "checkpoint");
        var result = await CopyAsync(log, $"from '{file}'");
        var count = await CountAsync(log);
        return count == rows ? result : throw new InvalidOperationException($"The table has {count} records.");
    }

    private static Task<Measurement> CopyAsync(TestDatabase log, string direction) =>
        Measurement.OfAsync(PostgresServer.Tool("psql"), "-Xqc", $"\\copy {Table} {direction} (format binary)", log.Url);

    private static Task<long> CountAsync(TestDatabase log) => log.ScalarAsync<long>($"select count(*) from {Table}");
}
