namespace CdcService.Replication;

/// <summary>An error or a long wait, with no row data.</summary>
/// <param name="At">When it happened or began, in UTC.</param>
/// <param name="Message">Its cause and any remedy.</param>
public sealed record Trouble(DateTime At, string Message);
