using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>An enum's label that the stream sent, from the transaction that committed at <paramref name="Lsn"/> on.</summary>
internal sealed record SentLabel(uint Type, string Label, Lsn Lsn);

/// <summary>A truncate of a table that the stream sent.</summary>
internal sealed record SentTruncate(uint Xid, Lsn Lsn);

/// <summary>A table as a Relation message described it to one sink. It shows steps that were done and undone between two looks at the catalog.</summary>
/// <param name="Sink">The sink's name.</param>
/// <param name="Table">The table's OID.</param>
/// <param name="Name">Its quoted name then.</param>
/// <param name="Columns">Its columns' names.</param>
/// <param name="Types">Their types.</param>
/// <param name="Key">Its key's columns.</param>
/// <param name="IsFull">Whether its identity was FULL, under which the stream does not show the key.</param>
/// <param name="Partition">The partition that was changed, or zero.</param>
/// <param name="IsPassedOver">The sink could not take the table, and got none of the changes.</param>
/// <param name="Lsn">Where the first change in this shape committed.</param>
/// <param name="Xid">Its transaction.</param>
internal sealed record SentShape(
    string Sink, uint Table, string Name, string[] Columns, uint[] Types, string[] Key, bool IsFull, uint Partition, bool IsPassedOver, Lsn Lsn, uint Xid)
{
    /// <summary>The name that the sink was sent the table under just before, if that was another.</summary>
    public string? PreviousName { get; init; }

    public static SentShape Of(string sink, Table table, Transaction transaction, bool isPassedOver) => new(
        sink,
        table.Oid,
        Sql.Identifier(table.Schema, table.Name),
        Array.ConvertAll(table.AllColumns, column => column.Name),
        Array.ConvertAll(table.AllColumns, column => column.TypeOid),
        Array.ConvertAll(table.Key, column => column.Name),
        table.ReplicaIdentity == ReplicaIdentity.Full,
        table.Partition,
        isPassedOver,
        transaction.CommitLsn,
        transaction.Xid);

    /// <summary>It is the same for shapes that differ only in when they were sent.</summary>
    public string Id() => ShortHash.Of(
        [Sink, Name, PreviousName ?? "", FormattableString.Invariant($"{Table} {IsFull} {Partition} {IsPassedOver} {string.Join(',', Types)}"), .. Columns, "", .. Key]);

    /// <summary>What is wrong with the rows that were sent in this shape, given the table as it is now. The name is not compared.</summary>
    public IEnumerable<SilentChange> DifferencesFrom(PublishedTable published, Table now)
    {
        if (IsPassedOver)
            yield return new("some of its changes were passed over", Clears: true, MissedChanges: true);
        else if (published.PublishesUpdates && !HasKeyOf(now))
            yield return new("some of its changes were sent with another key", Clears: true);
        else if (!IsBeginningOf(now.AllColumns))
            yield return new("some of its changes were sent with other columns");

        if (Partition == 0)
            yield break;
        var leaf = Array.Find(published.Leaves, leaf => leaf.Oid == Partition);
        if (leaf is null)
            yield return SilentChange.OfLostPartition("a partition that had rows was detached or dropped");
        else if (leaf is { WasAttached: true, IsLinkedByCreator: false } && Xid != leaf.LinkedBy && Xids.IsSoonAfter(leaf.LinkedBy, Xid))
            yield return new($"the partition {leaf.Sql} was detached and attached again", Clears: true, MissedChanges: true);
    }

    private bool HasKeyOf(Table now) =>
        Key.SequenceEqual(now.Key.Select(column => column.Name))
        && Array.TrueForAll(now.Key, column => SilentChange.ReadAlike(Types[Array.IndexOf(Columns, column.Name)], column.TypeOid));

    /// <summary>Whether a column that was added later has values is for <see cref="SilentChange.Between"/> to say.</summary>
    private bool IsBeginningOf(Column[] columns) =>
        Columns.Length <= columns.Length && Enumerable.Range(0, Columns.Length).All(i => Columns[i] == columns[i].Name && SilentChange.ReadAlike(Types[i], columns[i].TypeOid));
}
