using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

internal static class PublicationRights
{
    // Membership of an owner would also give the rights of every role that the owner is a member of. A role with those of an
    // administrator is never granted; the table changes hands instead.
    private const string Query = """
        select format('GRANT CREATE ON DATABASE %I TO %I;', current_database(), current_user) where $2 and not has_database_privilege(current_database(), 'create')
        union
        select format('GRANT USAGE ON SCHEMA %s TO %I;', relnamespace::regnamespace, current_user) from pg_class where oid = any ($1) and not has_schema_privilege(relnamespace, 'usage')
        union
        select case when exists (select from pg_roles a where (a.rolsuper or a.rolname = any ($3)) and pg_has_role(relowner, a.oid, 'member')) or relowner < 16384
                    then format('ALTER TABLE %s.%I OWNER TO %I;', relnamespace::regnamespace, relname, current_user)
                    else format('GRANT %I TO %I;', pg_get_userbyid(relowner), current_user) end
        from pg_class where oid = any ($1) and not pg_has_role(relowner, 'usage')
        order by 1 desc
        """;

    /// <summary>What would let the role publish these tables, in sentences. Null if it may already.</summary>
    public static async Task<string?> AdviceAsync(SourceDatabase database, SourceOptions source, List<CandidateTable> tables, bool mustCreate, CancellationToken cancellationToken)
    {
        var publication = source.IsTemporary ? "cdc_tail" : source.Publication;
        var named = tables.FindAll(table => table.PublishesUpdates).ConvertAll(table => Sql.Identifier(table.Schema, table.Name));
        var create = $"CREATE PUBLICATION {Sql.Identifier(publication)} FOR TABLE {(named.Count is > 0 and <= 20 ? string.Join(", ", named) : "…")};"
            + (source.IsTemporary ? $" and add --publication {publication}" : "");
        if (database.Server.IsStandby)
            return mustCreate ? $"A standby cannot create it. On the primary, run {create}" : null;
        var fixes = await database.QueryAsync(Query, [tables.ConvertAll(table => table.Oid).ToArray(), mustCreate, Remedies.AdminRoles], row => row.GetString(0), cancellationToken);
        if (fixes.Count == 0)
            return null;
        var more = fixes.Count > 20 ? $" and likewise for {fixes.Count - 20} more tables." : "";
        return $"To give the role the rights, run {string.Join(' ', fixes.Take(20))}{more} " + (mustCreate ? $"Or have the tables' owner run {create}" : "Or leave those tables out of source.tables.");
    }
}
