using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Postgres"/>.</summary>
public sealed class PostgresSinkOptions
{
    /// <summary>The database that holds the copy, written as <see cref="SourceOptions.Connection"/> is. It is never the source.</summary>
    public required string Connection { get; set; }
}
