namespace CdcService.Replication.Backlogs;

/// <summary>The two ways to read a backlog.</summary>
internal enum ReadingMethod
{
    /// <summary>With queries, on copies of the slot.</summary>
    Bulk,

    /// <summary>With a walsender.</summary>
    Stream,
}
