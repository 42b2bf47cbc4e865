using CdcService.Replication.Events;

namespace CdcService.Replication.Catalog;

/// <summary>
/// The facts about a table that a Relation message leaves out. They are kept in the state, because the table may be
/// dropped while a backlog still has changes to it.
/// </summary>
/// <param name="PrimaryKeys">The column names of each primary key that the table has been seen with, oldest first.</param>
/// <param name="LogsWholeRows">For a partitioned table, whether every partition has a FULL identity. Otherwise null.</param>
/// <param name="IsOwn">Whether it is an <see cref="OwnTable"/>.</param>
/// <param name="Columns">The columns as they were last seen.</param>
/// <param name="Names">Each name that it has been seen with, and those of a table that it was a partition of.</param>
/// <param name="Partitions">Each partition that it has been seen with.</param>
internal sealed record TableMetadata(
    string[][] PrimaryKeys, bool? LogsWholeRows, bool IsOwn, ColumnMetadata[] Columns, TableName[] Names, uint[] Partitions)
{
    /// <summary>Adds what was read from the catalog just now. Returns null if that has nothing new.</summary>
    public TableMetadata? With(TableMetadata now)
    {
        if (AlreadyHas(now))
            return null;

        var presentKey = now.PrimaryKeys[0];
        var otherKeys = PrimaryKeys.Where(earlier => !earlier.SequenceEqual(presentKey));
        return now with
        {
            PrimaryKeys = [.. otherKeys, presentKey],
            Columns = Array.ConvertAll(now.Columns, WithFormerNames),
            Names = [.. Names.Union(now.Names)],
            Partitions = [.. Partitions.Union(now.Partitions)],
        };
    }

    /// <summary>Finds the column that has this name or, failing that, one that used to have it.</summary>
    public ColumnMetadata? Find(string name) =>
        Array.Find(Columns, column => column.Name == name)
        ?? Array.Find(Columns, column => column.FormerNames?.Contains(name) == true);

    private bool AlreadyHas(TableMetadata now) =>
        LogsWholeRows == now.LogsWholeRows
        && IsOwn == now.IsOwn
        && PrimaryKeys[^1].SequenceEqual(now.PrimaryKeys[0])
        && Names.Contains(now.Names[0])
        && !now.Partitions.Except(Partitions).Any()
        && Columns.Select(column => column with { FormerNames = null }).SequenceEqual(now.Columns);

    private ColumnMetadata WithFormerNames(ColumnMetadata column)
    {
        var earlier = Array.Find(Columns, known => known.Number == column.Number);
        return column.After(earlier);
    }
}
