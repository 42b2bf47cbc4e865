namespace CdcService.Replication;

/// <summary>What a Relation message leaves out. It is kept in the state, since a backlog may outlive the table.</summary>
/// <param name="PrimaryKeys">The column names of each primary key that the table has been seen with, oldest first.</param>
/// <param name="LogsWholeRows">For a partitioned table, whether every partition has a FULL identity. Otherwise null.</param>
/// <param name="IsOwn">Whether it is an <see cref="OwnTable"/>.</param>
/// <param name="Columns">The columns as they were last seen.</param>
/// <param name="Names">Each name that it has been seen with.</param>
internal sealed record TableFacts(string[][] PrimaryKeys, bool? LogsWholeRows, bool IsOwn, ColumnFacts[] Columns, TableName[] Names)
{
    /// <summary>Adds what was seen just now. Null if that is nothing new.</summary>
    public TableFacts? With(TableFacts now) =>
        (LogsWholeRows, IsOwn) == (now.LogsWholeRows, now.IsOwn) && PrimaryKeys[^1].SequenceEqual(now.PrimaryKeys[0]) && Columns.SequenceEqual(now.Columns) && Names.Contains(now.Names[0])
            ? null
            : now with { PrimaryKeys = [.. PrimaryKeys.Where(earlier => !earlier.SequenceEqual(now.PrimaryKeys[0])), now.PrimaryKeys[0]], Names = [.. Names.Union(now.Names)] };
}

internal sealed record ColumnFacts(string Name, bool IsNotNull, string? Default, int KeyOrdinal);

internal sealed record TableName(string Schema, string Name);
