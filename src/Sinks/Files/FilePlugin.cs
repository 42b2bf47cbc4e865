using CdcService.Replication;
using CdcService.Sinks.Files;

[assembly: SinkPlugin(
    typeof(FilePlugin), "file", version: "", "A JSON Lines file.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Files;

internal sealed class FilePlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var sink = BuiltInSinks.File(setup.Name, setup.OwnFile("The file to which cdc appends the events.", "changes.jsonl"), setup.Format);

        // No encoding is kept for a lone sink, so in the same memory reading can go on through a longer sync.
        if (setup.IsOnlySink)
            sink.BufferBytes *= 2;
        return sink;
    }
}
