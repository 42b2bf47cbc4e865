using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Catalog;

/// <summary>One Relation message, and what <see cref="TableCatalog"/> has made of it.</summary>
internal sealed class Relation(RelationMessage message, IReadOnlyDictionary<uint, TypeMessage> typeNames)
{
    public RelationMessage Message => message;

    /// <summary>The Type messages that came ahead of it.</summary>
    public IReadOnlyDictionary<uint, TypeMessage> TypeNames => typeNames;

    public Table? Table { get; set; }

    /// <summary>For a partitioned table, the partition whose first change this message was sent for.</summary>
    public uint Partition { get; set; }

    /// <summary>For a partitioned table, what its partitions log. The marker of an old row tells only the root's identity.</summary>
    public bool? LogsWholeRows { get; set; }

    /// <summary>It is an <see cref="OwnTable"/>, which a publication of all tables sends too.</summary>
    public bool IsOwnTable { get; set; }

    /// <summary>The composite layouts that <see cref="Table"/> was built with.</summary>
    public CompositeLayout?[] Layouts { get; set; } = [];

    public Lsn TypesReadAt { get; set; }

    /// <summary>Altering a composite type sends no new Relation message, so a table that has one is checked for each transaction.</summary>
    public bool IsSettled => Table is not null && Layouts.Length == 0;
}
