using CdcService.Replication;
using CdcService.Sinks.Notify;

[assembly: SinkPlugin(
    typeof(NotifyPlugin),
    "notify",
    version: "",
    "PostgreSQL notifications, for clients that LISTEN.",
    SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Notify;

internal sealed class NotifyPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new NotifySinkOptions { Connection = ReadConnection(), Format = setup.Format };
        options.Channel = settings.Text(
            "channel", "The channel of each table's events. cdc fills in {schema} and {table}.", options.Channel);
        options.MessageChannel = settings.Text("messageChannel", "The channel of logical messages.", options.MessageChannel);
        settings.CheckConnection(options.Connection);
        settings.Check("channel", () => NotifySink.Validate(options));
        return NotifySink.Register(setup.Name, options, ReadConnection);

        string ReadConnection() =>
            settings.Text(
                "connection", "The database in which cdc sends the notifications. The default is the source.") ?? setup.Source.Connection;
    }
}
