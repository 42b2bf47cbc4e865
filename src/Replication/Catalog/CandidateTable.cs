namespace CdcService.Replication;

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
    public PublicationFilter? Filter { get; init; }

    /// <summary>Why its updates and deletes would fail if they were published with <see cref="Filter"/>.</summary>
    public string? FilterHarm { get; init; }

    public bool PublishesUpdates => WithoutIdentity is null && FilterHarm is null;

    /// <summary>Without ONLY, children by inheritance would join a publication too, whatever their replica identity.</summary>
    public string OnlySql => "only " + Sql.Identifier(Schema, Name);

    /// <summary>Lists the matching tables. A partition is left out when an ancestor stands for it.</summary>
    public static async Task<List<CandidateTable>> ListAsync(SourceDatabase database, TableFilter filter, TableCatalog? catalog, Notices notices, CancellationToken cancellationToken)
    {
        var all = await database.QueryAsync(
            $"""
            select c.oid, n.nspname::text, c.relname::text
            from pg_class c join pg_namespace n on n.oid = c.relnamespace
            where c.relkind in ('r', 'p') and c.relpersistence <> 't' and c.oid >= 16384 and n.nspname <> 'information_schema' and not {OwnTable.IsOwnSql}
            """,
            [],
            row => (Oid: row.GetOid(0), Schema: row.GetString(1), Name: row.GetString(2)),
            cancellationToken);

        // A table that is excluded by its name is remembered, so that a rename does not publish it.
        uint[] excluded = [.. all.Where(table => filter.ExcludesByName(new(table.Schema, table.Name)) && catalog?.NamesOf(table.Oid).Contains(new(table.Schema, table.Name)) == false).Select(table => table.Oid)];
        if (excluded.Length > 0)
            await catalog!.LoadAsync(database, excluded, cancellationToken);
        var matching = all.FindAll(table => filter.Matches(table.Schema, table.Name));
        foreach (var renamed in matching.FindAll(table => !filter.Matches(table.Schema, table.Name, catalog?.NamesOf(table.Oid) ?? [])))
        {
            notices.Once($"{renamed.Schema}.{renamed.Name} is not captured, since source.tables excludes it by an earlier name. To capture it, list it there by its name.");
            matching.Remove(renamed);
        }

        // This follows the server's own test in CheckCmdReplicaIdentity. A deferrable or invalid index does not count, and
        // from 18 on a FULL identity must not include a column that cannot be published. Keys that only the partitions have
        // would let writes pass, and give updates that name no row of the whole table.
        return await database.QueryAsync(
            $"""
            with recursive {PartitionTree.Sql}
            select c.oid, n.nspname::text, c.relname::text, c.relpersistence = 'p',
                   min(format('%s.%I', leaf.relnamespace::regnamespace, leaf.relname)) filter (where not case leaf.relreplident
                       when 'f' then not exists (select from pg_attribute a where a.attrelid = leaf.oid and a.attgenerated = 'v' and not a.attisdropped)
                       when 'n' then false
                       else exists (select from pg_index i where i.indrelid = leaf.oid and i.indisvalid and i.indimmediate
                                    and case leaf.relreplident when 'd' then i.indisprimary else i.indisreplident end)
                            and exists (select from pg_index i where i.indrelid = c.oid and (i.indisprimary or i.indisreplident))
                       end and (leaf.relkind = 'r' or not leaf.relhassubclass)),
                   min(format('%s.%I', leaf.relnamespace::regnamespace, leaf.relname)) filter (where leaf.relpersistence = 'u' and leaf.relkind = 'r'),
                   exists (select from pg_index i where i.indrelid = c.oid and i.indisprimary and not i.indimmediate)
            from tree
            join pg_class c on c.oid = tree.root
            join pg_namespace n on n.oid = c.relnamespace
            join pg_class leaf on leaf.oid = tree.member
            where c.oid not in (select member from tree where member <> root)
            group by 1, 2, 3, 4 order by 2, 3
            """,
            [matching.Select(table => table.Oid).ToArray()],
            row => new CandidateTable(row.GetOid(0), row.GetString(1), row.GetString(2), row.GetBoolean(3), row.GetStringOrNull(4), row.GetStringOrNull(5), row.GetBoolean(6)),
            cancellationToken);
    }

    public override string ToString() => $"{Schema}.{Name}";
}
