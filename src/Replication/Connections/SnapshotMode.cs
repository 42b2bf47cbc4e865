namespace CdcService.Replication;

/// <summary>Whether sinks get the rows that exist already.</summary>
public enum SnapshotMode
{
    /// <summary>Each sink gets each of its tables' rows once: at the first start, and when the sink or the table is new.</summary>
    Initial,

    /// <summary>Only changes, and the backfills that are asked for.</summary>
    Never,
}
