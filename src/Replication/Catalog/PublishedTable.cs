using System.Text.Json.Serialization;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>A column that the publication sends.</summary>
/// <param name="Number">The <c>attnum</c>, which a rename keeps.</param>
/// <param name="Name">The column's name.</param>
/// <param name="Type">The type's OID.</param>
/// <param name="Modifier">The type's modifier.</param>
/// <param name="IsIdentity">Whether it is in the identity index.</param>
/// <param name="IsKey">Whether it is in the identity index or the primary key.</param>
/// <param name="Version">The xid that last altered the column.</param>
/// <param name="FillsOldRows">Whether it was added with a default, which the rows that existed then have as their value.</param>
internal sealed record PublishedColumn(
    short Number, string Name, uint Type, int Modifier, bool IsIdentity, bool IsKey, uint Version, bool FillsOldRows)
{
    /// <summary>The enums and composites in its type, at any depth. Null if there is none.</summary>
    [JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)]
    public TypeShape[]? Types { get; init; }

    /// <summary>An enum's labels or a composite's fields. Version 1 of the state has these in place of <see cref="Types"/>.</summary>
    [JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)]
    public string[]? Labels { get; init; }

    /// <summary>Like record equality, but compares <see cref="Types"/> by its elements and not by reference.</summary>
    public bool IsSameAs(PublishedColumn other) =>
        this with { Types = other.Types } == other
        && (Types ?? []).SequenceEqual(other.Types ?? []);
}

/// <summary>A table that stores rows: a partition, or the published table itself.</summary>
/// <param name="Oid">Its OID.</param>
/// <param name="Sql">Its quoted name.</param>
/// <param name="Filenode">Its <c>relfilenode</c>, which changes when the table is rewritten or truncated.</param>
/// <param name="WasAttached">Whether it was attached, and so may have had rows when it became a partition.</param>
/// <param name="Links">A number that changes when the table, or an ancestor, is detached and attached again.</param>
/// <param name="LinkedBy">The xid that made it a partition.</param>
/// <param name="Version">The xid that last changed its row in <c>pg_class</c>.</param>
/// <param name="IsFull">Whether its replica identity is FULL.</param>
/// <param name="IsLinkedByCreator">
/// Whether the transaction or subtransaction that created it also made it a partition, and it has been one ever since.
/// </param>
internal sealed record Leaf(
    uint Oid,
    string Sql,
    uint Filenode,
    bool WasAttached,
    long Links = 0,
    uint LinkedBy = 0,
    uint Version = 0,
    bool IsFull = false,
    bool IsLinkedByCreator = false);

/// <summary>A table as the publication sends it. A copy goes by this, so that it has the stream's columns, rows and name.</summary>
/// <param name="Oid">The table's OID.</param>
/// <param name="Schema">The schema's name.</param>
/// <param name="Name">The table's name.</param>
/// <param name="Identity">Its replica identity.</param>
/// <param name="Membership">The OID of its row in <c>pg_publication_rel</c>, if it is listed by name.</param>
/// <param name="PublishesUpdates">Whether updates are sent.</param>
/// <param name="RowFilter">The publication's condition on its rows.</param>
/// <param name="Fingerprint">A hash that changes when the table's name or columns do.</param>
/// <param name="Columns">The published columns.</param>
/// <param name="Leaves">The tables that store its rows.</param>
internal sealed record PublishedTable(
    uint Oid,
    string Schema,
    string Name,
    char Identity,
    uint Membership,
    bool PublishesUpdates,
    string? RowFilter,
    string Fingerprint,
    PublishedColumn[] Columns,
    Leaf[] Leaves)
{
    /// <summary>An expression on <c>pg_class c</c> that computes the <see cref="Fingerprint"/>.</summary>
    public const string FingerprintSql = """
        encode(sha256(textsend(format('%s %s %s', c.relnamespace::regnamespace, c.relname,
            array(select (attnum, attname, atttypid, atttypmod) from pg_attribute
                  where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum)))), 'base64')
        """;

    /// <summary>The operations that its publication leaves out.</summary>
    public PublishedOperations Omitted { get; init; }

    /// <summary>The OID of its primary key constraint, which a REINDEX keeps. Zero if it has none.</summary>
    public uint KeyConstraint { get; init; }

    /// <summary>
    /// A key column that the server does not send, if there is one. Then no column counts as a key, since different rows
    /// could agree in the remaining key columns, and would be merged.
    /// </summary>
    [JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)]
    public string? UnsentKeyColumn { get; init; }

    /// <summary>The highest column number that it has ever used.</summary>
    public short LastColumn { get; init; }

    /// <summary>The highest number of a dropped column.</summary>
    public short LastDropped { get; init; }

    public string QuotedName() => Sql.Identifier(Schema, Name);

    public bool HasKey() => Array.Exists(Columns, column => column.IsKey);

    /// <summary>The OIDs of the tables and of their partitions.</summary>
    public static IEnumerable<uint> WithLeaves(IEnumerable<PublishedTable> tables)
    {
        return tables.SelectMany(OidsOf).Distinct();

        static IEnumerable<uint> OidsOf(PublishedTable table) => table.Leaves.Select(leaf => leaf.Oid).Append(table.Oid);
    }

    public bool IsPartitioned() => Leaves is not [var only] || only.Oid != Oid;

    public IEnumerable<TypeShape> Types() => Columns.SelectMany(column => column.Types ?? []).Distinct();

    /// <summary>The Relation message that the stream would send for it.</summary>
    public RelationMessage AsRelation()
    {
        var columns = Array.ConvertAll(Columns, column => new RelationColumn(column.IsIdentity, column.Name, column.Type, column.Modifier));
        return new RelationMessage(0, Oid, Schema, Name, (ReplicaIdentity)Identity, columns);
    }

    /// <summary>Like record equality, but compares the columns and the leaves by their elements and not by reference.</summary>
    public bool IsSameAs(PublishedTable? other) =>
        other is not null
        && this with { Columns = other.Columns, Leaves = other.Leaves } == other
        && Leaves.SequenceEqual(other.Leaves)
        && Columns.Length == other.Columns.Length
        && Columns.Zip(other.Columns).All(pair => pair.First.IsSameAs(pair.Second));

    public override string ToString() => $"{Schema}.{Name}";
}
