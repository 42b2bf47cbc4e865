using CdcService.Replication;
using CdcService.Sinks.Notify;

[assembly: SinkPlugin(
    typeof(NotifyPlugin), "notify", version: "", "PostgreSQL LISTEN channels.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Notify;

internal sealed class NotifyPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new NotifySinkOptions { Connection = ReadConnection(), Format = setup.Format };
        options.Channel = settings.Text("channel", "A table's channel, with {schema} and {table}.", options.Channel);
        options.MessageChannel = settings.Text("messageChannel", "The channel of logical messages.", options.MessageChannel);
        settings.Check("channel", () => NotifySink.Validate(options));
        return NotifySink.Register(setup.Name, options, ReadConnection);

        string ReadConnection() =>
            settings.Text("connection", "The database to notify in, if not the source.") ?? setup.Source.Connection;
    }
}
