using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>An enum label that the stream has sent, first in the transaction that committed at <paramref name="Lsn"/>.</summary>
internal sealed record SentLabel(uint Type, string Label, Lsn Lsn);

/// <summary>A truncate of a table that the stream sent.</summary>
internal sealed record SentTruncate(uint Xid, Lsn Lsn);

/// <summary>
/// A table as a Relation message described it to one sink. It reveals DDL that was done and undone between two looks
/// at the catalog.
/// </summary>
/// <param name="Sink">The sink's name.</param>
/// <param name="Table">The table's OID.</param>
/// <param name="Name">The table's quoted name at that time.</param>
/// <param name="Columns">The names of its columns.</param>
/// <param name="Types">The OIDs of those columns' types.</param>
/// <param name="Key">The names of its key columns.</param>
/// <param name="IsFull">Whether its replica identity was FULL, under which the stream does not show the key.</param>
/// <param name="Partition">The partition that was changed, or zero.</param>
/// <param name="IsPassedOver">Whether the sink could not take the table, and so got none of the changes.</param>
/// <param name="Lsn">Where the first change in this shape committed.</param>
/// <param name="Xid">The transaction of that first change.</param>
internal sealed record SentShape(
    string Sink,
    uint Table,
    string Name,
    string[] Columns,
    uint[] Types,
    string[] Key,
    bool IsFull,
    uint Partition,
    bool IsPassedOver,
    Lsn Lsn,
    uint Xid)
{
    /// <summary>The name under which the sink was sent the table just before this shape, if that was a different one.</summary>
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

    /// <summary>A hash that is the same for shapes that differ only in when they were sent.</summary>
    public string Id()
    {
        var details = FormattableString.Invariant($"{Table} {IsFull} {Partition} {IsPassedOver} {string.Join(',', Types)}");
        return ShortHash.Of([Sink, Name, PreviousName ?? "", details, .. Columns, "", .. Key]);
    }

    /// <summary>
    /// Lists what is wrong with the rows that were sent in this shape, given the table as it is now. The table's name
    /// is not compared.
    /// </summary>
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
        else if (WasAttachedLater(leaf))
            yield return new($"the partition {leaf.Sql} was detached and attached again", Clears: true, MissedChanges: true);
    }

    /// <summary>Whether the leaf's present link to its parent was made after the change that was sent from it.</summary>
    private bool WasAttachedLater(Leaf leaf) =>
        leaf is { WasAttached: true, IsLinkedByCreator: false } && Xid != leaf.LinkedBy && Xids.IsSoonAfter(leaf.LinkedBy, Xid);

    private bool HasKeyOf(Table now)
    {
        var hasSameNames = Key.SequenceEqual(now.Key.Select(column => column.Name));
        return hasSameNames && Array.TrueForAll(now.Key, HasTypeAsSent);

        bool HasTypeAsSent(Column column)
        {
            var sentType = Types[Array.IndexOf(Columns, column.Name)];
            return SilentChange.ReadAlike(sentType, column.TypeOid);
        }
    }

    /// <summary>
    /// Whether the columns that were sent are the first of the present ones. Columns that were added later are ignored,
    /// because <see cref="SilentChange.Between"/> decides whether the existing rows have values in them.
    /// </summary>
    private bool IsBeginningOf(Column[] columns)
    {
        if (Columns.Length > columns.Length)
            return false;
        for (var i = 0; i < Columns.Length; i++)
        {
            if (Columns[i] != columns[i].Name || !SilentChange.ReadAlike(Types[i], columns[i].TypeOid))
                return false;
        }

        return true;
    }
}
