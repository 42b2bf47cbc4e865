using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>What a sink is opened with, each time.</summary>
/// <param name="Name">The sink's name.</param>
/// <param name="Connection">Gives the target's connection, whose password may change.</param>
/// <param name="Source">The pipeline's source.</param>
/// <param name="Rules">The sink's rules.</param>
/// <param name="Log">The sink's log.</param>
internal sealed record ReplicaSettings(string Name, Func<string> Connection, SourceOptions Source, SinkRules Rules, ReplicaLog Log);
