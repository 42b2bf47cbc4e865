namespace CdcService.Replication.Monitoring;

/// <summary>What the state keeps of a sink's health, for <c>cdc status</c>.</summary>
/// <param name="State">How the sink was doing.</param>
/// <param name="CurrentAt">The sink has all that was committed before this time.</param>
/// <param name="LastError">The sink's latest error.</param>
internal sealed record SinkNote(SinkState State, DateTime? CurrentAt, Trouble? LastError);
