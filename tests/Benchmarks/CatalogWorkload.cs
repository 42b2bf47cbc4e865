using System.Diagnostics;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>
/// Measures what many tables or partitions cost: the first snapshot, a later start, the server's CPU for a poll, and the
/// WAL of a backfill's progress.
/// </summary>
internal static class CatalogWorkload
{
    private const int Polls = 20, BackfilledRows = 200_000;

    public static async Task RunAsync()
    {
        Console.WriteLine("\nMany tables of 10 rows each, with the state in the source, one run\n");
        Console.WriteLine("| source | first snapshot, s | a later start, s | a poll without DDL, server CPU s"
            + " | a poll after DDL, server CPU s | WAL of a backfill, MB | peak memory, MB |");
        Console.WriteLine("| --- | ---: | ---: | ---: | ---: | ---: | ---: |");
        await RunAsync(1000, arePartitions: false);
        await RunAsync(10_000, arePartitions: false);
        await RunAsync(5000, arePartitions: true);
    }

    private static async Task RunAsync(int count, bool arePartitions)
    {
        await using var server = await PostgresServer.StartAsync("autovacuum = off");
        var database = await server.CreateDatabaseAsync();
        await CreateAsync(database, count, arePartitions);
        using var cdc = new CdcProgram();
        cdc.Configure(new
        {
            source = new { connection = database.Url, pollInterval = "1s" },
            state = new { connection = database.Url },
            sinks = new[] { new { type = "file", path = "changes.jsonl" } },
        });

        var snapshot = await CatchUpAsync(expected: count * 10);
        var start = await CatchUpAsync(expected: count * 10);
        var poll = await PollCostAsync(server, database, cdc, "insert into elsewhere.ticks default values");
        var pollAfterDdl = await PollCostAsync(server, database, cdc, "alter table large alter note set default 'x'");

        await database.ExecuteAsync($"insert into large select g, 'x' from generate_series(1, {BackfilledRows}) g");
        await CatchUpAsync(expected: (count * 10) + BackfilledRows);
        var before = await database.WalEndAsync();
        await cdc.RunAsync("backfill", "large");
        await CatchUpAsync(expected: (count * 10) + (2 * BackfilledRows));
        var after = await database.WalEndAsync();
        var wal = (after.Value - before.Value) / 1048576.0;

        Console.WriteLine($"| {count:N0} {(arePartitions ? "partitions" : "tables")} | {snapshot.Seconds:0.0} | {start.Seconds:0.0}"
            + $" | {poll:0.000} | {pollAfterDdl:0.000} | {wal:0.00} | {snapshot.PeakMegabytes:0} |");

        async Task<Measurement> CatchUpAsync(int expected)
        {
            var result = await Measurement.OfAsync(cdc.Executable, "run", "--until-caught-up", "--config", cdc.ConfigPath);
            var events = cdc.Lines().Count;
            if (events != expected)
                throw new InvalidOperationException($"The sink has {events} events, and should have {expected}.");
            return result;
        }
    }

    private static async Task CreateAsync(TestDatabase database, int count, bool arePartitions)
    {
        const string Columns = "(id int primary key, name text, total numeric, at timestamptz, done bool)";
        await database.ExecuteAsync(
            "create schema elsewhere; create table elsewhere.ticks (); create table large (id int primary key, note text)",
            arePartitions ? $"create table whole {Columns} partition by range (id)" : "");
        var transactions = Enumerable.Range(0, count)
            .Select(CreateAndFill)
            .Chunk(100)
            .Select(statements => string.Join(';', statements));
        await database.ExecuteAsync(transactions);
        await database.ExecuteAsync("vacuum pg_class, pg_attribute");

        string CreateAndFill(int i)
        {
            var firstId = i * 10;
            var definition = arePartitions ? $"partition of whole for values from ({firstId}) to ({firstId + 10})" : Columns;
            return $"create table t{i} {definition}; insert into t{i} select generate_series({firstId}, {firstId + 9}), 'n'";
        }
    }

    /// <summary>
    /// Returns the CPU time of the whole server for one poll, averaged over several. The statement runs twice in each
    /// interval, so that no poll finds the server idle.
    /// </summary>
    private static async Task<double> PollCostAsync(PostgresServer server, TestDatabase database, CdcProgram cdc, string statement)
    {
        using var service = cdc.Start("run");
        await service.LoggedAsync("Streaming");
        await using var writer = await database.OpenAsync();
        await Task.Delay(TimeSpan.FromSeconds(3));
        var before = server.CpuSeconds();
        var clock = Stopwatch.StartNew();
        while (clock.Elapsed.TotalSeconds < Polls)
        {
            await writer.RunAsync(statement);
            await Task.Delay(TimeSpan.FromMilliseconds(500));
        }

        // A poll's own time adds to its interval of one second, so that time is left out when the polls are counted.
        var spent = server.CpuSeconds() - before;
        var polls = clock.Elapsed.TotalSeconds - spent;
        service.Send(PosixSignalNumber.Terminate);
        await service.SucceedAsync();
        return spent / polls;
    }
}
