namespace CdcService.Replication;

/// <summary>Whether sinks get the rows that exist already.</summary>
public enum SnapshotMode
{
    /// <summary>Each sink gets each of its tables' rows once: at the first start, and when the sink or the table is new.</summary>
    Initial,

    /// <summary>Only changes, and the backfills that are asked for.</summary>
    Never,

    /// <summary>The rows are sent only if cdc creates the slot, as Debezium does on its first start.</summary>
    NewSlot,

    /// <summary>As <see cref="Initial"/>, and all rows are sent again each time that the pipeline starts.</summary>
    Always,
}
