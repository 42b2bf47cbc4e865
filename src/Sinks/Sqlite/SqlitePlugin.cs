using CdcService.Replication;
using CdcService.Sinks.Sqlite;

[assembly: SinkPlugin(
    typeof(SqlitePlugin), "sqlite", version: "", "A full-text search index in a SQLite file.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Sqlite;

internal sealed class SqlitePlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup) => BuiltInSinks.Sqlite(setup.Name, setup.OwnFile(
        "The SQLite file that holds the search index.", "search.db"));
}
