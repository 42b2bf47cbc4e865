namespace CdcService.Replication;

/// <summary>Where a <see cref="Operation.Read"/> stands in the initial snapshot. Of several that apply, it has the last one listed.</summary>
public enum SnapshotPlace : byte
{
    /// <summary>It is no part of it: a streamed change, a backfill, or the rest of a snapshot that was interrupted.</summary>
    None,

    /// <summary>Any other row of the snapshot.</summary>
    Within,

    /// <summary>The first row of its table.</summary>
    FirstOfTable,

    /// <summary>The first row of all.</summary>
    First,

    /// <summary>The last row of its table.</summary>
    LastOfTable,

    /// <summary>The last row of all.</summary>
    Last,
}
