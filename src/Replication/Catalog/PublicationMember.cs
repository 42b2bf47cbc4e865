using CdcService.Replication.Connections;

namespace CdcService.Replication.Catalog;

/// <summary>A table that a publication lists, with the filter that it has there.</summary>
internal sealed record PublicationMember(CandidateTable Table, string Publication, PublicationFilter? Filter)
{
    private const string FilterSql = """
        pg_get_expr(r.prqual, r.prrelid),
        (select array_agg(attname::text order by attnum) from pg_attribute where attrelid = c.oid and attnum = any (r.prattrs))
        """;

    /// <summary>Lists the publications' entries for the tables in <paramref name="scope"/>, or for all if that is null.</summary>
    public static Task<List<PublicationMember>> ListAsync(
        SourceDatabase database, string[] publications, uint[]? scope, CancellationToken cancellationToken)
    {
        var filterSql = database.Server.Version >= 15 ? FilterSql : "null::text, null::text[]";
        return database.QueryAsync(
            $"""
            select c.oid, n.nspname::text, c.relname::text, p.pubname::text, {filterSql}
            from pg_publication p join pg_publication_rel r on r.prpubid = p.oid,
                 lateral (select oid, relname, relnamespace from pg_class where oid = r.prrelid offset 0) c,
                 lateral (select nspname from pg_namespace where oid = c.relnamespace offset 0) n
            where p.pubname = any ($1) and (not $3 or r.prrelid = any ($2))
            """,
            [publications, scope ?? [], scope is not null],
            row =>
            {
                var table = new CandidateTable(row.GetOid(0), row.GetString(1), row.GetString(2), IsLogged: true, WithoutIdentity: null);
                var publication = row.GetString(3);
                var rowFilter = row.GetStringOrNull(4);
                var columns = row.IsDBNull(5) ? null : row.GetFieldValue<string[]>(5);
                var filter = rowFilter is null && columns is null ? null : new PublicationFilter([], rowFilter, columns);
                return new PublicationMember(table, publication, filter);
            },
            cancellationToken);
    }
}
