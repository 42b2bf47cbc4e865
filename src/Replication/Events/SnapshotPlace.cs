namespace CdcService.Replication;

/// <summary>
/// Where a <see cref="Operation.Read"/> stands in the initial snapshot. If several values apply to a row, it has the one
/// that is listed last here.
/// </summary>
public enum SnapshotPlace : byte
{
    /// <summary>
    /// The change is not part of the initial snapshot. It was streamed or backfilled, or it belongs to the rest of a
    /// snapshot that was interrupted.
    /// </summary>
    None,

    /// <summary>A row of the snapshot that is neither the first nor the last of its table.</summary>
    Within,

    /// <summary>The first row of its table.</summary>
    FirstOfTable,

    /// <summary>The first row of the whole snapshot.</summary>
    First,

    /// <summary>The last row of its table.</summary>
    LastOfTable,

    /// <summary>The last row of the whole snapshot.</summary>
    Last,
}
