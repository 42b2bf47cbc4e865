using System.Diagnostics;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>How soon a service that has run before delivers its first change, and what it costs with nothing to do.</summary>
internal static class IdleWorkload
{
    public static async Task RunAsync(PostgresServer server, int runs)
    {
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync("create table ticks (id serial primary key)");
        using var cdc = new CdcProgram();
        await Published.DeliverAsync(cdc, new { connection = database.Url }, 0, Output.File());
        var results = new List<(double Start, double Cpu, double Megabytes)>();
        while (results.Count < runs)
        {
            await database.ExecuteAsync("insert into ticks default values");
            var clock = Stopwatch.StartNew();
            using var service = cdc.Start("run");
            while (cdc.Lines("json.jsonl").Count <= results.Count)
                await (clock.Elapsed < Wait.Deadline ? Task.Delay(5) : throw new TimeoutException(service.Errors));
            var start = clock.Elapsed.TotalSeconds;
            await Task.Delay(TimeSpan.FromSeconds(10));
            using var process = Process.GetProcessById(service.Id);
            var (before, period) = (process.TotalProcessorTime, TimeSpan.FromSeconds(20));
            await Task.Delay(period);
            process.Refresh();
            results.Add((start, (process.TotalProcessorTime - before) / period * 100, process.PeakWorkingSet64 / 1048576.0));
            service.Send(PosixSignalNumber.Terminate);
            await service.SucceedAsync();
        }

        await database.DropSlotAsync("cdc");
        Console.WriteLine($"\nIdle, median of {runs}\n\n| from start to the first change, s | CPU, % of a core | memory, MB |\n| ---: | ---: | ---: |");
        Console.WriteLine($"| {Comparison.Median(results.Select(run => run.Start)):0.00} | {Comparison.Median(results.Select(run => run.Cpu)):0.00} | {results.Max(run => run.Megabytes):0} |");
    }
}
