using CdcService.Replication;
using CdcService.Samples;

[assembly: SinkPlugin(typeof(CsvPlugin), "csv", "1.0.0", "A CSV file for each table.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Samples;

public sealed class CsvPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var directory = setup.Settings.FullPath("directory", "Where the files are.", "csv");

        // A CSV cell cannot say "unchanged", so the pipeline is asked to fetch such values.
        return new SinkRegistration(setup.Name, _ => new ValueTask<ISink>(new CsvSink(directory))) { Unchanged = UnchangedValues.Fetch };
    }
}
