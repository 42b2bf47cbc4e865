using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Measures the published program with default settings, and refuses the figure unless each output is complete.</summary>
internal static class Published
{
    public static async Task<Measurement> DeliverAsync(object source, long rows, params Output[] outputs)
    {
        using var cdc = new CdcProgram();
        return await DeliverAsync(cdc, source, rows, outputs);
    }

    public static async Task<Measurement> DeliverAsync(CdcProgram cdc, object source, long rows, params Output[] outputs)
    {
        using var kafka = KafkaCluster.RealOrStandIn();
        var to = new Destinations(cdc.Directory, kafka, $"bench-{Guid.NewGuid():N}");
        var sinks = await Task.WhenAll(outputs.Select(output => output.PrepareAsync(to)));
        cdc.Configure(new { source, sinks });
        var result = await Measurement.OfAsync(cdc.Executable, "run", "--until-caught-up", "--config", cdc.ConfigPath);
        foreach (var output in outputs)
        {
            var count = output.Count(to);
            if (count != rows)
                throw new InvalidOperationException($"A sink has {count} events, and should have {rows}.");
        }

        return result;
    }
}
