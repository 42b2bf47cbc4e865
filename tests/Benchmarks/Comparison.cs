namespace CdcService.Benchmarks;

internal sealed record Contender(string Name, long Rows, Func<Task<Measurement>> RunAsync);

/// <summary>Runs contenders in turns, so that the machine's noise falls on all alike, and prints their medians beside the first's.</summary>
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
                own.Add(await contender.RunAsync());
                await Console.Error.WriteLineAsync($"  run {run}: {contender.Name}: {own[^1].Seconds:0.00} s, {own[^1].CpuSeconds:0.0} s CPU, {own[^1].PeakMegabytes:0} MB");
            }
        }

        Console.WriteLine($"\n{title}, median of {runs}\n\n| contender | rows/s | ratio | CPU, s | peak memory, MB |\n| --- | ---: | ---: | ---: | ---: |");
        var rates = contenders.Zip(results, (contender, own) => (contender.Name, Rate: contender.Rows / Median(own.Select(result => result.Seconds)))).ToList();
        foreach (var ((name, rate), own) in rates.Zip(results))
            Console.WriteLine($"| {name} | {rate:N0} | {rate / rates[0].Rate:0.00} | {Median(own.Select(result => result.CpuSeconds)):0.0} | {own.Max(result => result.PeakMegabytes):0} |");
        return rates;
    }

    public static double Median(IEnumerable<double> figures)
    {
        var sorted = figures.Order().ToList();
        return (sorted[(sorted.Count - 1) / 2] + sorted[sorted.Count / 2]) / 2;
    }
}
