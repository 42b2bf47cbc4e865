using CdcService.Replication.Connections;
using CdcService.Replication.Events;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Finds out which tables DDL has touched, at little cost to the server. DDL adds, removes or replaces rows of the catalog,
/// so the number of the rows and the sum of their xids reveal it, even when later DDL has undone it.
/// </summary>
internal sealed class CatalogWatch(SourceDatabase database, uint[] publications)
{
    // Packs the number of rows and the sum of their xids into one number. The age of an xid grows as transactions start, so the
    // age of a fixed xid is subtracted from it. The difference depends only on the xid, and is cheaper than casting the xid.
    private const string Stamp = "(count(*) << 32) + (coalesce(sum(age(xmin)) - count(*) * age('3'::xid), 0) & 4294967295)";

    // Reads the snapshot, the replayed position and the horizon of a CatalogLook.
    // A transaction of another database cannot alter this one's tables, so it does not hold the horizon back.
    private const string Moment = """
        select snapshot::text, pg_last_wal_replay_lsn(), (
            select xid::text::oid from (
                select backend_xid from pg_stat_activity where datname = current_database()
                union all select transaction from pg_prepared_xacts where database = current_database()
                union all select case when pg_is_in_recovery() then pg_snapshot_xmin(snapshot)
                                      else pg_snapshot_xmax(snapshot) end::xid) running (xid)
            where xid is not null order by age(xid) desc limit 1)
        from pg_current_snapshot() snapshot
        """;

    // The catalogs that are watched. Owner is the column with the OID of the table or enum that a row belongs to, and
    // Condition picks the rows that matter.
    private static readonly (string Catalog, string Owner, string Condition)[] Sources =
    [
        ("pg_class", "oid", "relkind in ('r', 'p', 'c')"),
        ("pg_attribute", "attrelid", "attnum > 0"),
        ("pg_index", "indrelid", "(indisprimary or indisreplident)"),
        ("pg_inherits", "inhrelid", "true"),
        ("pg_publication_rel", "prrelid", "prpubid = any ($1)"),
        ("pg_description", "objoid", $"description = '{OwnTable.Marker}'"),
        ("pg_enum", "enumtypid", "true"),
    ];

    private CatalogLook? _last;

    /// <summary>Looks at the catalog now. The result is compared with the last look that was passed to <see cref="Accept"/>.</summary>
    public async Task<CatalogLook> LookAsync(CancellationToken cancellationToken)
    {
        var moments = await database.QueryAsync(Moment, [], row => (row.GetString(0), row.GetLsn(1), row.GetOid(2)), cancellationToken);
        var (snapshot, replayed, horizon) = moments[0];

        // If nothing has committed, the catalog is as it was. A standby's snapshot does not list the running transactions and
        // can stay the same through a commit, so the replayed position is compared too.
        if (_last is not null && snapshot == _last.Snapshot && replayed == _last.Replayed)
            return _last with { Previous = _last };

        var (ofTables, ofPublications) = await SummariseAsync(cancellationToken);
        var tables = ofTables == _last?.TablesSummary ? _last.Tables : await ReadStampsAsync(cancellationToken);
        return new CatalogLook(snapshot, replayed, horizon, ofTables, ofPublications, tables) { Previous = _last };
    }

    /// <summary>Records that all that a look showed has been dealt with, so that later looks are compared with it.</summary>
    public void Accept(CatalogLook look) => _last = look with { Previous = null };

    /// <summary>The text after FROM that picks a catalog's rows, without those of built-in objects and temporary tables.</summary>
    private static string Rows((string Catalog, string Owner, string Condition) source) =>
        $"{source.Catalog} where {source.Owner} >= 16384 and {source.Condition} "
        + $"and (not exists (select from temporary) or {source.Owner} not in (select oid from temporary))";

    private static string WithTemporary(string query) =>
        $"with temporary as materialized (select oid from pg_class where relpersistence = 't') {query}";

    private async Task<(string Tables, string Publications)> SummariseAsync(CancellationToken cancellationToken)
    {
        var ofTables = Sources
            .Select(source => $"(select {Stamp} from {Rows(source)})")
            .Append("(select sum(hashtext(oid || nspname::text)) from pg_namespace where nspname !~ '^pg_')");
        var ofSchemas = database.Server.Version >= 15 ? $"(select {Stamp} from pg_publication_namespace where pnpubid = any ($1))" : "0";
        var sql = WithTemporary(
            $"select concat_ws(' ', {string.Join(", ", ofTables)}), "
            + $"concat_ws(' ', (select {Stamp} from pg_publication where oid = any ($1)), {ofSchemas})");
        var summaries = await database.QueryAsync(sql, [publications], row => (row.GetString(0), row.GetString(1)), cancellationToken);
        return summaries[0];
    }

    private async Task<CatalogStamps> ReadStampsAsync(CancellationToken cancellationToken)
    {
        var rowsOfEach = Sources.Select(source => $"select {source.Owner} as owner, xmin from {Rows(source)}");
        var rows = string.Join(" union all ", rowsOfEach);
        var stamps = await database.QueryAsync(
            WithTemporary($"select owner, {Stamp} from ({rows}) catalog group by 1"),
            [publications],
            row => (row.GetOid(0), row.GetInt64(1)),
            cancellationToken);
        var relations = await database.QueryAsync(
            $"""
            select c.oid, (select nspname::text from pg_namespace where oid = c.relnamespace), c.relname::text,
                   coalesce(i.inhparent, 0), c.reltype, c.relkind <> 'c'
            from pg_class c {TableNode.ParentSql} where c.oid >= 16384 and c.relkind in ('r', 'p', 'c') and c.relpersistence <> 't'
            """,
            [],
            row =>
            {
                var oid = row.GetOid(0);
                var name = new TableName(row.GetString(1), row.GetString(2));
                return (oid, new CatalogEntry(name, Parent: row.GetOid(3), RowType: row.GetOid(4), IsTable: row.GetBoolean(5)));
            },
            cancellationToken);
        return new CatalogStamps(stamps.ToDictionary(), relations.ToDictionary());
    }
}
