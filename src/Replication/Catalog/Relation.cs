using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Catalog;

/// <summary>One Relation message, and the table that <see cref="TableCatalog"/> has built from it.</summary>
internal sealed class Relation(RelationMessage message, IReadOnlyDictionary<uint, TypeMessage> typeNames)
{
    public RelationMessage Message => message;

    /// <summary>The Type messages that came ahead of the Relation message.</summary>
    public IReadOnlyDictionary<uint, TypeMessage> TypeNames => typeNames;

    public Table? Table { get; set; }

    /// <summary>For a partitioned table, the partition whose first change this message was sent for.</summary>
    public uint Partition { get; set; }

    /// <summary>
    /// For a partitioned table, whether all its partitions log whole old rows. The marker on an old row cannot tell
    /// that, because it reflects only the root's replica identity.
    /// </summary>
    public bool? LogsWholeRows { get; set; }

    /// <summary>Whether the table is an <see cref="OwnTable"/>. A publication of all tables sends those too.</summary>
    public bool IsOwnTable { get; set; }

    /// <summary>The composite layouts that <see cref="Table"/> was built with.</summary>
    public CompositeLayout?[] Layouts { get; set; } = [];

    /// <summary>Where the WAL ended just before the columns' types were last read for this relation.</summary>
    public Lsn TypesReadAt { get; set; }

    /// <summary>
    /// Whether <see cref="Table"/> can be used without another check. Altering a composite type sends no new Relation
    /// message, so a table that has such a type is checked again for each transaction.
    /// </summary>
    public bool IsSettled => Table is not null && Layouts.Length == 0;
}
