using CdcService.Replication.Copying;

namespace CdcService.Replication.State;

/// <summary>What is left to copy of one table to one sink.</summary>
/// <param name="Id">Jobs with one id have the same purpose, so their sinks share the reading.</param>
/// <param name="Table">The table's OID.</param>
/// <param name="Where">The user's condition.</param>
/// <param name="Clears">A truncate event is still to be sent ahead of the rows.</param>
/// <param name="Partitions">The only partitions to copy. Null for all.</param>
/// <param name="Left">Null until the table has been measured.</param>
/// <param name="Keys">Rows to repair, as <see cref="RowKey"/>s: each is sent as it is now, or deleted if it is gone.</param>
/// <param name="Size">The addresses that there were to copy in all.</param>
internal sealed record BackfillJob(long Id, uint Table, string? Where, bool Clears, uint[]? Partitions, Segment[]? Left, string[]? Keys = null, long Size = 0)
{
    /// <summary>It scans nothing, and only reads the rows that streamed changes left incomplete.</summary>
    public bool IsReread() => Partitions is [] && Keys is null;

    public long Remaining() => Left?.Sum(segment => segment.End - segment.Next) ?? 0;

    public bool IsAtSamePlace(BackfillJob other) => Id == other.Id && Clears == other.Clears && (Left ?? []).SequenceEqual(other.Left ?? []) && (Left is null) == (other.Left is null);
}

/// <summary>A sink is to be compared with the source and repaired.</summary>
/// <param name="Cause">Why, in whole sentences.</param>
/// <param name="MayBeShared">Nothing shows that the rows in its destination are this pipeline's, so those that the source lacks are not removed.</param>
/// <param name="Tables">The only tables to compare, after DDL. Null for all.</param>
/// <param name="After">The sink must have passed this position first. Rows that are in flight from before the DDL could hide wrong ones.</param>
internal sealed record ResyncJob(string Cause, bool MayBeShared = false, uint[]? Tables = null, Lsn After = default)
{
    /// <summary>One job that does the work of both.</summary>
    public ResyncJob With(ResyncJob later) => (later.Tables is null || Tables is not null ? later : this) with
    {
        Tables = Tables is null || later.Tables is null ? null : [.. Tables.Union(later.Tables)],
        After = Lsn.Max(After, later.After),
    };
}
