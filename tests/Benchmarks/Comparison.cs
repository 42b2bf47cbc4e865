namespace CdcService.Benchmarks;

/// <summary>Runs contenders in turns, so that the machine's noise falls on all alike, and prints their medians beside the first's.</summary>
internal sealed class Comparison(string title, int runs)
{
    private readonly List<(string Name, long Rows, Func<Task<Measurement>> Run, List<Measurement> Results)> _contenders = [];

    public void Add(string name, long rows, Func<Task<Measurement>> run) => _contenders.Add((name, rows, run, []));

    public async Task RunAsync()
    {
        for (var run = 1; run <= runs; run++)
        {
            foreach (var (name, _, measure, results) in _contenders)
            {
                results.Add(await measure());
                await Console.Error.WriteLineAsync($"  run {run}: {name}: {results[^1].Seconds:0.00} s, {results[^1].CpuSeconds:0.0} s CPU, {results[^1].PeakMegabytes:0} MB");
            }
        }

        Console.WriteLine($"\n{title}, median of {runs}\n\n| contender | rows/s | ratio | CPU, s | peak memory, MB |\n| --- | ---: | ---: | ---: | ---: |");
        var baseline = _contenders[0].Rows / Median(_contenders[0].Results, result => result.Seconds);
        foreach (var (name, rows, _, results) in _contenders)
        {
            var rate = rows / Median(results, result => result.Seconds);
            Console.WriteLine($"| {name} | {rate:N0} | {rate / baseline:0.00} | {Median(results, result => result.CpuSeconds):0.0} | {results.Max(result => result.PeakMegabytes):0} |");
        }
    }

    private static double Median(List<Measurement> results, Func<Measurement, double> figure)
    {
        var sorted = results.Select(figure).Order().ToList();
        return (sorted[(sorted.Count - 1) / 2] + sorted[sorted.Count / 2]) / 2;
    }
}
