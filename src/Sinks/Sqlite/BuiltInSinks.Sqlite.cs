using CdcService.Replication;
using CdcService.Sinks.Sqlite;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Keeps a full-text index of the rows in a SQLite file, and applies each change once.</summary>
    public static SinkRegistration Sqlite(string name, string path) => SqliteSink.Register(name, path);
}
