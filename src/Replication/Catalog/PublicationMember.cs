namespace CdcService.Replication;

/// <summary>A table that a publication lists, with the filter that it has there.</summary>
internal sealed record PublicationMember(CandidateTable Table, string Publication, PublicationFilter? Filter)
{
    private const string FilterSql = """
        pg_get_expr(r.prqual, r.prrelid), (select array_agg(attname::text order by attnum) from pg_attribute where attrelid = c.oid and attnum = any (r.prattrs))
        """;

    public static Task<List<PublicationMember>> ListAsync(SourceDatabase database, string[] publications, CancellationToken cancellationToken) => database.QueryAsync(
        $"""
        select c.oid, n.nspname::text, c.relname::text, p.pubname::text, {(database.Server.Version >= 15 ? FilterSql : "null::text, null::text[]")}
        from pg_publication p join pg_publication_rel r on r.prpubid = p.oid join pg_class c on c.oid = r.prrelid join pg_namespace n on n.oid = c.relnamespace
        where p.pubname = any ($1)
        """,
        [publications],
        row => new PublicationMember(
            new CandidateTable(row.GetOid(0), row.GetString(1), row.GetString(2), true, null),
            row.GetString(3),
            row.IsDBNull(4) && row.IsDBNull(5) ? null : new PublicationFilter([], row.GetStringOrNull(4), row.IsDBNull(5) ? null : row.GetFieldValue<string[]>(5))),
        cancellationToken);
}
