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
            {
                if (clock.Elapsed >= Wait.Deadline)
                    throw new TimeoutException(service.Errors);
                await Task.Delay(5);
            }

            var start = clock.Elapsed.TotalSeconds;
            await Task.Delay(TimeSpan.FromSeconds(10));
            using var process = Process.GetProcessById(service.Id);
            var before = process.TotalProcessorTime;
            var period = TimeSpan.FromSeconds(20);
            await Task.Delay(period);
            process.Refresh();
            var cpuPercent = (process.TotalProcessorTime - before) / period * 100;
            results.Add((start, cpuPercent, process.PeakWorkingSet64 / 1048576.0));
            service.Send(PosixSignalNumber.Terminate);
            await service.SucceedAsync();
        }

        await database.DropSlotAsync("cdc");
        var medianStart = Comparison.Median(results.Select(run => run.Start));
        var medianCpu = Comparison.Median(results.Select(run => run.Cpu));
        var memory = results.Max(run => run.Megabytes);
        Console.WriteLine($"\nIdle, median of {runs}\n\n"
            + "| from start to the first change, s | CPU, % of a core | memory, MB |\n"
            + "| ---: | ---: | ---: |");
        Console.WriteLine($"| {medianStart:0.00} | {medianCpu:0.00} | {memory:0} |");
    }
}
