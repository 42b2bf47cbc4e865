namespace CdcService.Replication.Monitoring;

/// <summary>An error and its remedy, with no row data.</summary>
internal sealed record Trouble(DateTime At, string Message);
