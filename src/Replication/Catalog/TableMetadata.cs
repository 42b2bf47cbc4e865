using CdcService.Replication.Events;

namespace CdcService.Replication.Catalog;

/// <summary>What a Relation message leaves out. It is kept in the state, since a backlog may outlive the table.</summary>
/// <param name="PrimaryKeys">The column names of each primary key that the table has been seen with, oldest first.</param>
/// <param name="LogsWholeRows">For a partitioned table, whether every partition has a FULL identity. Otherwise null.</param>
/// <param name="IsOwn">Whether it is an <see cref="OwnTable"/>.</param>
/// <param name="Columns">The columns as they were last seen.</param>
/// <param name="Names">Each name that it has been seen with, and those of a table that it was a partition of.</param>
/// <param name="Partitions">Each partition that it has been seen with.</param>
internal sealed record TableMetadata(string[][] PrimaryKeys, bool? LogsWholeRows, bool IsOwn, ColumnMetadata[] Columns, TableName[] Names, uint[] Partitions)
{
    /// <summary>Adds what was seen just now. Null if that is nothing new.</summary>
    public TableMetadata? With(TableMetadata now) =>
        (LogsWholeRows, IsOwn) == (now.LogsWholeRows, now.IsOwn) && PrimaryKeys[^1].SequenceEqual(now.PrimaryKeys[0]) && Names.Contains(now.Names[0]) && !now.Partitions.Except(Partitions).Any()
        && Columns.Select(column => column with { FormerNames = null }).SequenceEqual(now.Columns)
            ? null
            : now with
            {
                PrimaryKeys = [.. PrimaryKeys.Where(earlier => !earlier.SequenceEqual(now.PrimaryKeys[0])), now.PrimaryKeys[0]],
                Columns = Array.ConvertAll(now.Columns, column => column.After(Array.Find(Columns, earlier => earlier.Number == column.Number))),
                Names = [.. Names.Union(now.Names)],
                Partitions = [.. Partitions.Union(now.Partitions)],
            };

    /// <summary>The column that has a name, or else one that had it.</summary>
    public ColumnMetadata? Find(string name) => Array.Find(Columns, column => column.Name == name) ?? Array.Find(Columns, column => column.FormerNames?.Contains(name) == true);
}
