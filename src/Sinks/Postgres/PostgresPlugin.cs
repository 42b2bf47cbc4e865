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
        setup.Settings.CheckConnection(ReadConnection());
        setup.Settings.Suggest("connection", "\"${COPY_DATABASE_URL}\"");
        return PostgresSink.Register(setup.Name, ReadConnection, setup.Source, setup.Logger);

        string ReadConnection() =>
            setup.Settings.RequiredText(
                "connection",
                "The PostgreSQL database that holds the copy, such as postgres://cdc@reporting/shop.",
                "postgres://cdc@reporting/shop");
    }
}
