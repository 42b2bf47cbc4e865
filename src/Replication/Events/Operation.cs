namespace CdcService.Replication;

/// <summary>What a <see cref="Change"/> did.</summary>
public enum Operation
{
    /// <summary>A row was added.</summary>
    Insert,

    /// <summary>A row was changed, perhaps its key too.</summary>
    Update,

    /// <summary>A row was removed.</summary>
    Delete,

    /// <summary>All rows of a table were removed.</summary>
    Truncate,

    /// <summary>An existing row, read by a snapshot or a backfill.</summary>
    Read,

    /// <summary>A call of <c>pg_logical_emit_message</c>.</summary>
    Message,

    /// <summary>
    /// A statement that created, altered or dropped a table. Only a sink with <see cref="SinkRegistration.TakesDdl"/> gets
    /// these.
    /// </summary>
    Ddl,
}
