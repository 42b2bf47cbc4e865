using CdcService.Replication;
using CdcService.Sinks.Postgres;

[assembly: SinkPlugin(
    typeof(PostgresPlugin), "postgres", version: "", "A live copy in another PostgreSQL.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Postgres;

internal sealed class PostgresPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        // The first reading declares the key. It is read again for each connection, since its password may change.
        ReadConnection();
        return PostgresSink.Register(setup.Name, ReadConnection, setup.Source, setup.Logger);

        string ReadConnection() =>
            setup.Settings.RequiredText("connection", "The database that holds the copy.", "postgres://cdc@reporting/shop");
    }
}
