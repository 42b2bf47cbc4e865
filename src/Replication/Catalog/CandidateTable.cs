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
/// <param name="IsLogged">Unlogged tables are not in the WAL, and cannot be published.</param>
/// <param name="WithoutIdentity">The table, or one of its partitions, whose UPDATE and DELETE would fail if they were published.</param>
/// <param name="UnloggedPartition">A partition whose changes are not in the WAL.</param>
/// <param name="HasDeferrableKey">Two rows may have one primary key for a moment.</param>
internal sealed record CandidateTable(uint Oid, string Schema, string Name, bool IsLogged, string? WithoutIdentity, string? UnloggedPartition = null, bool HasDeferrableKey = false)
{
    /// <summary>The generated column that leaves <see cref="WithoutIdentity"/> without one.</summary>
    public string? GeneratedInIdentity { get; init; }

    /// <summary>How many tables store its rows.</summary>
    public int LeafCount { get; init; }

    public PublicationFilter? Filter { get; init; }

    /// <summary>Why its updates and deletes would fail if they were published with <see cref="Filter"/>.</summary>
    public string? FilterHarm { get; init; }

    /// <summary>Why <c>source.filters</c> cannot be applied to it, in sentences.</summary>
    public string? FilterMisfit { get; init; }

    /// <summary>A filter has its name, and not only a wildcard that matches it.</summary>
    public bool IsNamedByFilter { get; init; }

    public bool PublishesUpdates => WithoutIdentity is null && FilterHarm is null;

    /// <summary>Without ONLY, children by inheritance would join a publication too, whatever their replica identity.</summary>
    public string OnlySql => "only " + Sql.Identifier(Schema, Name);

    public void RequireFilterFits()
    {
        if (FilterMisfit is not null)
            throw new CdcException(CdcErrorKind.Configuration, FilterMisfit);
    }

    /// <summary>Lists the matching tables. A partition is left out when an ancestor stands for it. A null scope is all tables.</summary>
    public static async Task<List<CandidateTable>> ListAsync(
        SourceDatabase database, SourceOptions source, uint[]? scope, TableCatalog? catalog, WarningLog warnings, CancellationToken cancellationToken)
    {
        // A wildcard leaves out an extension's tables, unless they are published already.
        var filter = new TableFilter(source.Tables);
        var all = await database.QueryAsync(
            $"""
            select c.oid, n.nspname::text, c.relname::text,
                   c.oid in (select objid from pg_depend where classid = 'pg_class'::regclass and refclassid = 'pg_extension'::regclass and deptype = 'e')
                   and not exists (select from pg_publication_rel r join pg_publication p on p.oid = r.prpubid where r.prrelid = c.oid and p.pubname = any ($3) offset 0)
            from pg_class c join pg_namespace n on n.oid = c.relnamespace
            where c.relkind in ('r', 'p') and c.relpersistence <> 't' and c.oid >= 16384 and n.nspname <> 'information_schema' and not {OwnTable.IsOwnSql}
              and (not $2 or c.oid = any ($1))
            """,
            [scope ?? [], scope is not null, new[] { source.Publication, Publications.CompanionOf(source) }],
            row => (Oid: row.GetOid(0), Schema: row.GetString(1), Name: row.GetString(2), IsOfExtension: row.GetBoolean(3)),
            cancellationToken);

        // A table that is excluded by its name is remembered, so that a rename does not publish it.
        uint[] excluded = [.. all.Where(table => filter.ExcludesByName(new(table.Schema, table.Name)) && catalog?.NamesOf(table.Oid).Contains(new(table.Schema, table.Name)) == false).Select(table => table.Oid)];
        if (excluded.Length > 0)
            await catalog!.LoadAsync(database, excluded, cancellationToken);
        var matching = all.FindAll(table => filter.Matches(table.Schema, table.Name) && (!table.IsOfExtension || filter.Names(table.Schema, table.Name)));
        foreach (var renamed in matching.FindAll(table => !filter.Matches(table.Schema, table.Name, catalog?.NamesOf(table.Oid) ?? [])))
        {
            warnings.Once($"{renamed.Schema}.{renamed.Name} is not captured, since source.tables excludes it by an earlier name. To capture it, list it there by its name.");
            matching.Remove(renamed);
        }

        return await DescribeAsync(database, [.. matching.Select(table => table.Oid)], cancellationToken);
    }

    /// <summary>Whether a table's updates can be published, as a transaction that holds its lock sees it.</summary>
    public static async Task<bool> HasIdentityAsync(NpgsqlConnection connection, uint table, CancellationToken cancellationToken) => await connection.QueryAsync(
        $"""
        with recursive {PartitionTree.Sql}
        select from tree join pg_class c on c.oid = tree.root join pg_class leaf on leaf.oid = tree.member where ({ReplicaIdentitySql.Fault}) is not null limit 1
        """,
        [new[] { table }], _ => 0, cancellationToken) is [];

    public override string ToString() => $"{Schema}.{Name}";

    private static async Task<List<CandidateTable>> DescribeAsync(SourceDatabase database, uint[] tables, CancellationToken cancellationToken)
    {
        // OFFSET keeps the planner to a look-up for each row, whatever it believes of the catalog's size.
        var members = await database.QueryAsync(
            $"""
            with recursive {PartitionTree.Sql}
            select tree.root, tree.member, metadata.* from tree, lateral (
                select (select nspname::text from pg_namespace where oid = leaf.relnamespace), leaf.relname::text, format('%s.%I', leaf.relnamespace::regnamespace, leaf.relname),
                       leaf.relpersistence = 'p', leaf.relkind = 'r', {ReplicaIdentitySql.Fault},
                       exists (select from pg_index where indrelid = leaf.oid and indisprimary and not indimmediate offset 0)
                from pg_class c, pg_class leaf where c.oid = tree.root and leaf.oid = tree.member offset 0) metadata
            """,
            [tables],
            row => new
            {
                Root = row.GetOid(0),
                Table = new CandidateTable(row.GetOid(1), row.GetString(2), row.GetString(3), row.GetBoolean(5), null, HasDeferrableKey: row.GetBoolean(8)),
                Sql = row.GetString(4),
                StoresRows = row.GetBoolean(6),
                Fault = row.GetStringOrNull(7),
            },
            cancellationToken);
        var partitions = members.Where(member => member.Table.Oid != member.Root).Select(member => member.Table.Oid).ToHashSet();
        var candidates = new List<CandidateTable>();
        foreach (var tree in members.OrderBy(member => member.Sql, StringComparer.Ordinal).GroupBy(member => member.Root).Where(tree => !partitions.Contains(tree.Key)))
        {
            var faulty = tree.FirstOrDefault(member => member.Fault is not null);
            candidates.Add(tree.First(member => member.Table.Oid == tree.Key).Table with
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
