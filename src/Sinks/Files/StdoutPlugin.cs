using CdcService.Replication;
using CdcService.Sinks.Files;

[assembly: SinkPlugin(
    typeof(StdoutPlugin), "stdout", version: "", "JSON Lines on standard output.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Files;

internal sealed class StdoutPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        if (!setup.TryClaim("stdout"))
            setup.Settings.Problem("type", "is a second stdout sink, and their lines would mix. Keep one");
        return BuiltInSinks.Stdout(setup.Name, setup.Format);
    }
}
