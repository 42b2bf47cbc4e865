namespace CdcService.Replication;

/// <summary>
/// Has a sink get a logical message with the prefix <c>cdc.heartbeat</c> at intervals, so that its consumers can tell a quiet
/// source from a stopped pipeline. The slot advances without it.
/// </summary>
/// <param name="Interval">The least time between two heartbeats.</param>
/// <param name="Query">SQL that is run in the source ahead of each one, such as an update of a table of heartbeats.</param>
public sealed record Heartbeat(TimeSpan Interval, string? Query = null);
