namespace CdcService.Benchmarks;

internal sealed record Contender(string Name, long Rows, Func<Task<Measurement>> RunAsync);

/// <summary>
/// Runs contenders in turns, so that the machine's noise affects all alike, and prints their medians with the ratio to the first.
/// </summary>
internal static class Comparison
{
    /// <summary>Returns each contender's rows a second.</summary>
    public static async Task<List<(string Name, double Rate)>> RunAsync(string title, int runs, params Contender[] contenders)
    {
        var results = Array.ConvertAll(contenders, _ => new List<Measurement>());
        for (var run = 1; run <= runs; run++)
        {
            foreach (var (contender, own) in contenders.Zip(results))
            {
                var result = await contender.RunAsync();
                own.Add(result);
                await Console.Error.WriteLineAsync(
                    $"  run {run}: {contender.Name}: {result.Seconds:0.00} s, {result.CpuSeconds:0.0} s CPU, {result.PeakMegabytes:0} MB");
            }
        }

        Console.WriteLine($"\n{title}, median of {runs}\n\n"
            + "| contender | rows/s | ratio | CPU, s | server CPU, s | peak memory, MB |\n"
            + "| --- | ---: | ---: | ---: | ---: | ---: |");
        var rates = new List<(string Name, double Rate)>();
        foreach (var (contender, own) in contenders.Zip(results))
        {
            var rate = contender.Rows / Median(own.Select(result => result.Seconds));
            var cpu = Median(own.Select(result => result.CpuSeconds));
            var memory = own.Max(result => result.PeakMegabytes);
            var serverTimes = own.Select(result => result.ServerCpuSeconds).OfType<double>().ToList();
            var serverCpu = serverTimes.Count > 0 ? $"{Median(serverTimes):0.0}" : "";
            rates.Add((contender.Name, rate));
            Console.WriteLine($"| {contender.Name} | {rate:N0} | {rate / rates[0].Rate:0.00} | {cpu:0.0} | {serverCpu} | {memory:0} |");
        }

        return rates;
    }

    public static double Median(IEnumerable<double> figures)
    {
        var sorted = figures.Order().ToList();
        return (sorted[(sorted.Count - 1) / 2] + sorted[sorted.Count / 2]) / 2;
    }
}
