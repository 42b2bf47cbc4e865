using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>A table's row in <c>pg_class</c>, linked into its partition tree.</summary>
internal sealed class TableNode
{
    /// <summary>
    /// A join from <c>pg_class c</c> to the link to its parent. It skips a partition that is being detached concurrently,
    /// because that is no longer published as a partition.
    /// </summary>
    public const string ParentSql = "left join pg_inherits i on i.inhrelid = c.oid and c.relispartition and not i.inhdetachpending";

    // ATTACH PARTITION updates the pg_attribute rows of a table's own columns. In a table that was created as a partition,
    // those rows are as old as the rows of its system columns. That is how the query tells the two apart.
    private const string Query = $"""
        select c.oid, c.relnamespace, (select nspname::text from pg_namespace where oid = c.relnamespace), c.relname::text,
               c.relkind = 'p', c.relpersistence = 'p', c.relreplident::text, {OwnTable.IsOwnSql}, c.relnatts,
               format('%s.%I', c.relnamespace::regnamespace, c.relname), c.relfilenode, c.xmin::text::oid,
               coalesce(i.inhparent, 0), coalesce(i.xmin::text::oid, 0),
               i.inhparent is not null and (
                   select count(*) filter (where attnum = -1) = count(*) from pg_attribute a
                   where a.attrelid = c.oid and (a.attnum = -1 or a.attnum > 0)
                     and format('%s %s', a.xmin, a.cmin) = (
                         select format('%s %s', xmin, cmin) from pg_attribute where attrelid = c.oid and attnum = -1)),
               case when i.inhparent is not null
                    then array(select attname::text from pg_attribute where attrelid = c.oid and atthasmissing) end,
               i.inhparent is not null and exists (select from pg_attribute where attrelid = c.oid and attnum = -1 and xmin = i.xmin)
        from pg_class c {ParentSql}
        where c.relkind in ('r', 'p') and c.relpersistence <> 't' and c.oid >= 16384 and (not $2 or c.oid = any ($1))
        """;

    private readonly List<TableNode> _partitions = [];
    private readonly Leaf _storage;
    private readonly uint _parentOid;
    private TableNode? _parent;

    private TableNode(NpgsqlDataReader row)
    {
        Oid = row.GetOid(0);
        SchemaOid = row.GetOid(1);
        Schema = row.GetString(2);
        Name = row.GetString(3);
        IsPartitioned = row.GetBoolean(4);
        IsLogged = row.GetBoolean(5);
        Identity = row.GetString(6)[0];
        IsOwn = row.GetBoolean(7);
        LastColumn = row.GetInt16(8);
        _parentOid = row.GetOid(12);
        _storage = new Leaf(
            Oid,
            Sql: row.GetString(9),
            Filenode: row.GetOid(10),
            WasAttached: row.GetBoolean(14),
            LinkedBy: row.GetOid(13),
            Version: row.GetOid(11),
            IsFull: Identity == 'f',
            IsLinkedByCreator: row.GetBoolean(16));
        ColumnsWithDefault = row.IsDBNull(15) ? [] : row.GetFieldValue<string[]>(15);
    }

    public uint Oid { get; }

    public uint SchemaOid { get; }

    public string Schema { get; }

    public string Name { get; }

    public bool IsPartitioned { get; }

    public bool IsLogged { get; }

    public char Identity { get; }

    /// <summary>Whether it is an <see cref="OwnTable"/>.</summary>
    public bool IsOwn { get; }

    public short LastColumn { get; }

    /// <summary>For a partition, the columns that were added with a default for the existing rows.</summary>
    public string[] ColumnsWithDefault { get; }

    /// <summary>Reads tables from the catalog, and links each partition to its parent.</summary>
    /// <param name="connection">A connection to the source.</param>
    /// <param name="scope">The tables to read, which must be whole partition trees. Null reads all tables.</param>
    /// <param name="cancellationToken">Cancels the query.</param>
    public static async Task<List<TableNode>> ReadAsync(NpgsqlConnection connection, uint[]? scope, CancellationToken cancellationToken)
    {
        var nodes = await connection.QueryAsync(Query, [scope ?? [], scope is not null], row => new TableNode(row), cancellationToken);
        var byOid = nodes.ToDictionary(node => node.Oid);
        foreach (var node in nodes)
        {
            node._parent = byOid.GetValueOrDefault(node._parentOid);
            node._parent?._partitions.Add(node);
        }

        return nodes;
    }

    public IEnumerable<TableNode> Ancestors()
    {
        for (var ancestor = _parent; ancestor is not null; ancestor = ancestor._parent)
            yield return ancestor;
    }

    public IEnumerable<TableNode> Descendants() => _partitions.SelectMany(partition => partition.Descendants().Prepend(partition));

    /// <summary>
    /// The tables that store this table's rows. A leaf's <see cref="Leaf.WasAttached"/> and <see cref="Leaf.Links"/> cover
    /// every link from this table down to that leaf.
    /// </summary>
    public IEnumerable<Leaf> Leaves()
    {
        if (!IsPartitioned)
            return [_storage with { WasAttached = false }];
        return _partitions.SelectMany(partition => partition.Leaves(), WithLinkOf);

        static Leaf WithLinkOf(TableNode partition, Leaf leaf) => leaf with
        {
            WasAttached = leaf.WasAttached || partition._storage.WasAttached,
            Links = leaf.Links + partition._storage.LinkedBy,
        };
    }
}
