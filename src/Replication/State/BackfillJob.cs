using System.Text.Json.Serialization;
using CdcService.Replication.Copying;

namespace CdcService.Replication.State;

/// <summary>What is left to copy of one table to one sink.</summary>
/// <param name="Id">Jobs with the same id have the same purpose, so the table is read once for all their sinks.</param>
/// <param name="Table">The table's OID.</param>
/// <param name="Where">The user's SQL condition on the rows.</param>
/// <param name="Clears">Whether a truncate event is still to be sent ahead of the rows.</param>
/// <param name="Partitions">The only partitions to copy, or null for all.</param>
/// <param name="Left">The ranges of row addresses that are still to be copied. Null until the table has been measured.</param>
/// <param name="Keys">Rows to repair, as <see cref="RowKey"/>s: each is sent as it is now, or deleted if it is gone.</param>
/// <param name="Size">How many row addresses there were to copy in all. Progress is reported against it.</param>
internal sealed record BackfillJob(
    long Id,
    uint Table,
    string? Where,
    bool Clears,
    uint[]? Partitions,
    Segment[]? Left,
    string[]? Keys = null,
    long Size = 0)
{
    /// <summary>
    /// How many addresses the sink has acknowledged of a copy that cannot be resumed, and so keeps no <see cref="Left"/>.
    /// Only the status uses it.
    /// </summary>
    [JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingDefault)]
    public long Passed { get; init; }

    /// <summary>Whether the job scans nothing, and only reads the rows that streamed changes left incomplete.</summary>
    public bool IsReread() => Partitions is [] && Keys is null;

    public long Remaining() => Left?.Sum(segment => segment.End - segment.Next) ?? 0;

    public long Done() => Left is null ? Passed : Size - Remaining();

    public bool IsAtSamePlace(BackfillJob other) =>
        Id == other.Id
        && Clears == other.Clears
        && (Left ?? []).SequenceEqual(other.Left ?? [])
        && (Left is null) == (other.Left is null);
}

/// <summary>Says that a sink is to be compared with the source and repaired.</summary>
/// <param name="Cause">The reason, in whole sentences.</param>
/// <param name="MayBeShared">
/// True if nothing shows that the rows in the destination are this pipeline's. Rows that the source lacks are then not removed.
/// </param>
/// <param name="Tables">The only tables to compare, as after DDL. Null for all.</param>
/// <param name="After">
/// The comparison waits until the sink has passed this position, because rows that are still in flight from before
/// the DDL could hide wrong ones.
/// </param>
internal sealed record ResyncJob(string Cause, bool MayBeShared = false, uint[]? Tables = null, Lsn After = default)
{
    /// <summary>Merges this job and a later one into one job that does the work of both.</summary>
    public ResyncJob With(ResyncJob later)
    {
        // The later job supplies the cause and MayBeShared, unless only this one covers all tables.
        var leading = later.Tables is null || Tables is not null ? later : this;
        return leading with
        {
            Tables = Tables is null || later.Tables is null ? null : [.. Tables.Union(later.Tables)],
            After = Lsn.Max(After, later.After),
        };
    }
}
