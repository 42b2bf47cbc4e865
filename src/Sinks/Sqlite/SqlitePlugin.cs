using CdcService.Replication;
using CdcService.Sinks.Sqlite;

[assembly: SinkPlugin(
    typeof(SqlitePlugin), "sqlite", version: "", "An embedded full-text index.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Sqlite;

internal sealed class SqlitePlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup) => BuiltInSinks.Sqlite(setup.Name, setup.OwnFile("The index's file.", "search.db"));
}
