using CdcService.Replication;
using CdcService.Sinks.Postgres;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Keeps a copy of the tables in another PostgreSQL database. It applies each change once, in whole transactions.</summary>
    /// <param name="name">The sink's name.</param>
    /// <param name="options">Says where the copy is.</param>
    /// <param name="source">The pipeline's source, from which the definitions of types are read.</param>
    /// <param name="logger">Is told of each change that the sink makes to a table's definition.</param>
    public static SinkRegistration Postgres(string name, PostgresSinkOptions options, SourceOptions source, ILogger? logger = null) =>
        PostgresSink.Register(name, () => options.Connection, source, logger ?? NullLogger.Instance);
}
