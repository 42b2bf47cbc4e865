using System.Diagnostics;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>One whole process, from start to exit.</summary>
internal sealed record Measurement(double Seconds, double CpuSeconds, double PeakMegabytes)
{
    /// <summary>The CPU time of the source's server meanwhile, if that was measured.</summary>
    public double? ServerCpuSeconds { get; init; }

    /// <summary>Runs a program under GNU time, which reports what the kernel counted for it.</summary>
    public static async Task<Measurement> OfAsync(string program, params string[] arguments)
    {
        using var directory = new TempDirectory();
        var clock = Stopwatch.StartNew();
        var time = OperatingSystem.IsMacOS() ? "gtime" : "time";
        await ChildProcess.RunAsync(time, ["-f", "%U %S %M", "-o", directory["usage"], program, .. arguments]);
        var seconds = clock.Elapsed.TotalSeconds;
        var report = await File.ReadAllTextAsync(directory["usage"]);
        var usage = Array.ConvertAll(report.Split(' '), double.Parse);
        return new Measurement(seconds, usage[0] + usage[1], usage[2] / 1024);
    }
}
