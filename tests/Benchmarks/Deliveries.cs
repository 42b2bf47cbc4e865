using System.Diagnostics;

namespace CdcService.Benchmarks;

/// <summary>What the workloads of sinks with a server of their own share.</summary>
internal static class Deliveries
{
    /// <summary>The backlog's events in the native format, for a baseline that only has to send them.</summary>
    public static async Task<string[]> EventsOfAsync(Backlog backlog)
    {
        string[] events = [];
        var file = Output.File();
        var reading = file with { Count = to => (events = File.ReadAllLines(to.Directory["json.jsonl"])).Length };
        await backlog.Cdc("", reading).RunAsync();
        return events;
    }

    /// <summary>A sink whose destination is emptied before each run, and counted after it.</summary>
    public static Output To(object sink, Func<Task> empty, Func<Task<long>> count) => new(
        async _ =>
        {
            await empty();
            return sink;
        },
        _ => count().GetAwaiter().GetResult());

    /// <summary>Measures work in this process. Its memory is not measured, since the process holds all the events.</summary>
    public static async Task<Measurement> InProcessAsync(Func<Task> work)
    {
        var before = Environment.CpuUsage.TotalTime;
        var clock = Stopwatch.StartNew();
        await work();
        return new Measurement(clock.Elapsed.TotalSeconds, (Environment.CpuUsage.TotalTime - before).TotalSeconds, PeakMegabytes: 0);
    }

    public static void RequireCount(long found, long expected)
    {
        if (found != expected)
            throw new InvalidOperationException($"The baseline stored {found} events, and should have stored {expected}.");
    }
}
