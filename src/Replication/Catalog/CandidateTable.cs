using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>A table that <c>source.tables</c> matches.</summary>
/// <param name="Oid">The table's OID.</param>
/// <param name="Schema">The schema's name.</param>
/// <param name="Name">The table's name.</param>
/// <param name="IsLogged">Whether it is logged. The changes of an unlogged table are not in the WAL, so it cannot be published.</param>
/// <param name="WithoutIdentity">
/// The quoted name of the table, or of one of its partitions, that has no usable replica identity, so that its UPDATE and
/// DELETE would fail if they were published. Null if there is none.
/// </param>
/// <param name="UnloggedPartition">The quoted name of a partition whose changes are not in the WAL. Null if there is none.</param>
/// <param name="HasDeferrableKey">Whether its primary key is deferrable, so that two rows may have the same key for a moment.</param>
internal sealed record CandidateTable(
    uint Oid,
    string Schema,
    string Name,
    bool IsLogged,
    string? WithoutIdentity,
    string? UnloggedPartition = null,
    bool HasDeferrableKey = false)
{
    /// <summary>The generated column that makes the replica identity of <see cref="WithoutIdentity"/> unusable, if any.</summary>
    public string? GeneratedInIdentity { get; init; }

    /// <summary>How many tables store its rows: its leaf partitions, or just the table itself.</summary>
    public int LeafCount { get; init; }

    public PublicationFilter? Filter { get; init; }

    /// <summary>Why its updates and deletes would fail if they were published with <see cref="Filter"/>.</summary>
    public string? FilterHarm { get; init; }

    /// <summary>Why <c>source.filters</c> cannot be applied to it, as full sentences for the user.</summary>
    public string? FilterMisfit { get; init; }

    /// <summary>Whether a filter lists the table by its name, and does not only match it with a wildcard.</summary>
    public bool IsNamedByFilter { get; init; }

    public bool PublishesUpdates => WithoutIdentity is null && FilterHarm is null;

    /// <summary>
    /// The quoted name after ONLY. Without ONLY, the table's children by inheritance would join a publication too,
    /// whatever their replica identity.
    /// </summary>
    public string OnlySql => "only " + Sql.Identifier(Schema, Name);

    public void RequireFilterFits()
    {
        if (FilterMisfit is not null)
            throw new CdcException(CdcErrorKind.Configuration, FilterMisfit);
    }

    /// <summary>
    /// Lists the matching tables among those in <paramref name="scope"/>, or among all tables if that is null.
    /// A partition is left out when one of its ancestors matches, since the ancestor stands for it.
    /// </summary>
    public static async Task<List<CandidateTable>> ListAsync(
        SourceDatabase database,
        SourceOptions source,
        uint[]? scope,
        TableCatalog? catalog,
        WarningLog warnings,
        CancellationToken cancellationToken)
    {
        // A wildcard leaves out an extension's tables, unless they are published already.
        var filter = new TableFilter(source.Tables);
        var all = await database.QueryAsync(
            $"""
            select c.oid, n.nspname::text, c.relname::text,
                   c.oid in (select objid from pg_depend
                             where classid = 'pg_class'::regclass and refclassid = 'pg_extension'::regclass and deptype = 'e')
                   and not exists (select from pg_publication_rel r join pg_publication p on p.oid = r.prpubid
                                   where r.prrelid = c.oid and p.pubname = any ($3) offset 0)
            from pg_class c join pg_namespace n on n.oid = c.relnamespace
            where c.relkind in ('r', 'p') and c.relpersistence <> 't' and c.oid >= 16384
              and n.nspname <> 'information_schema' and not {OwnTable.IsOwnSql}
              and (not $2 or c.oid = any ($1))
            """,
            [scope ?? [], scope is not null, new[] { source.Publication, Publications.CompanionOf(source) }],
            row => (Oid: row.GetOid(0), Schema: row.GetString(1), Name: row.GetString(2), IsOfExtension: row.GetBoolean(3)),
            cancellationToken);

        // The catalog must remember the name of a table that is excluded by that name, so that a rename does not publish it.
        var excluded = all
            .Where(table => IsNewlyExcluded(table.Oid, new TableName(table.Schema, table.Name)))
            .Select(table => table.Oid)
            .ToArray();
        if (excluded.Length > 0)
            await catalog!.LoadAsync(database, excluded, cancellationToken);

        var matching = all.FindAll(table =>
            filter.Matches(table.Schema, table.Name) && (!table.IsOfExtension || filter.Names(table.Schema, table.Name)));
        var excludedByEarlierName = matching.FindAll(table => !filter.Matches(table.Schema, table.Name, KnownNames(table.Oid)));
        foreach (var renamed in excludedByEarlierName)
        {
            warnings.Once(
                $"{renamed.Schema}.{renamed.Name} is not captured, since source.tables excludes it by an earlier name. "
                + "To capture it, list it there by its name.");
            matching.Remove(renamed);
        }

        return await DescribeAsync(database, [.. matching.Select(table => table.Oid)], cancellationToken);

        bool IsNewlyExcluded(uint oid, TableName name) =>
            filter.ExcludesByName(name) && catalog is not null && !catalog.NamesOf(oid).Contains(name);

        TableName[] KnownNames(uint oid) => catalog?.NamesOf(oid) ?? [];
    }

    /// <summary>
    /// Whether a table's updates can be published. It takes a connection, so that a transaction that holds the table's
    /// lock can ask.
    /// </summary>
    public static async Task<bool> HasIdentityAsync(NpgsqlConnection connection, uint table, CancellationToken cancellationToken)
    {
        var faults = await connection.QueryAsync(
            $"""
            with recursive {PartitionTree.Sql}
            select from tree join pg_class c on c.oid = tree.root join pg_class leaf on leaf.oid = tree.member
            where ({ReplicaIdentitySql.Fault}) is not null limit 1
            """,
            [new[] { table }],
            _ => 0,
            cancellationToken);
        return faults.Count == 0;
    }

    public override string ToString() => $"{Schema}.{Name}";

    private static async Task<List<CandidateTable>> DescribeAsync(
        SourceDatabase database, uint[] tables, CancellationToken cancellationToken)
    {
        // OFFSET 0 makes the planner do one look-up for each row, whatever its statistics say about the catalog's size.
        var members = await database.QueryAsync(
            $"""
            with recursive {PartitionTree.Sql}
            select tree.root, tree.member, metadata.* from tree, lateral (
                select (select nspname::text from pg_namespace where oid = leaf.relnamespace), leaf.relname::text,
                       format('%s.%I', leaf.relnamespace::regnamespace, leaf.relname),
                       leaf.relpersistence = 'p', leaf.relkind = 'r', {ReplicaIdentitySql.Fault},
                       exists (select from pg_index where indrelid = leaf.oid and indisprimary and not indimmediate offset 0)
                from pg_class c, pg_class leaf where c.oid = tree.root and leaf.oid = tree.member offset 0) metadata
            """,
            [tables],
            row => new
            {
                Root = row.GetOid(0),
                Table = new CandidateTable(
                    Oid: row.GetOid(1),
                    Schema: row.GetString(2),
                    Name: row.GetString(3),
                    IsLogged: row.GetBoolean(5),
                    WithoutIdentity: null,
                    HasDeferrableKey: row.GetBoolean(8)),
                Sql = row.GetString(4),
                StoresRows = row.GetBoolean(6),
                Fault = row.GetStringOrNull(7),
            },
            cancellationToken);

        var partitions = members
            .Where(member => member.Table.Oid != member.Root)
            .Select(member => member.Table.Oid)
            .ToHashSet();
        var topmostTrees = members
            .OrderBy(member => member.Sql, StringComparer.Ordinal)
            .GroupBy(member => member.Root)
            .Where(tree => !partitions.Contains(tree.Key));
        var candidates = new List<CandidateTable>();
        foreach (var tree in topmostTrees)
        {
            var faulty = tree.FirstOrDefault(member => member.Fault is not null);
            var root = tree.First(member => member.Table.Oid == tree.Key).Table;
            candidates.Add(root with
            {
                LeafCount = tree.Count(member => member.StoresRows),
                WithoutIdentity = faulty?.Sql,
                GeneratedInIdentity = faulty?.Fault is "" ? null : faulty?.Fault,
                UnloggedPartition = tree.FirstOrDefault(member => member.StoresRows && !member.Table.IsLogged)?.Sql,
            });
        }

        return candidates;
    }
}
