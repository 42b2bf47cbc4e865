using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>Works out which rights the role lacks to publish tables, and how to give them.</summary>
internal static class PublicationRights
{
    // Lists the statements that give the missing rights. Granting a table's owner to the role also gives it the rights of every
    // role that the owner is a member of. So an owner with an administrator's rights is never granted. Instead, the advice
    // is to make the role the table's owner.
    private const string Query = """
        select format('GRANT CREATE ON DATABASE %I TO %I;', current_database(), current_user)
        where $2 and not has_database_privilege(current_database(), 'create')
        union
        select format('GRANT USAGE ON SCHEMA %s TO %I;', relnamespace::regnamespace, current_user)
        from pg_class where oid = any ($1) and not has_schema_privilege(relnamespace, 'usage')
        union
        select case when exists (select from pg_roles a
                                 where (a.rolsuper or a.rolname = any ($3)) and pg_has_role(relowner, a.oid, 'member'))
                         or relowner < 16384
                    then format('ALTER TABLE %s.%I OWNER TO %I;', relnamespace::regnamespace, relname, current_user)
                    else format('GRANT %I TO %I;', pg_get_userbyid(relowner), current_user) end
        from pg_class where oid = any ($1) and not pg_has_role(relowner, 'usage')
        order by 1 desc
        """;

    /// <summary>
    /// Returns what would let the role publish these tables, as full sentences for the user, or null if it may do so already.
    /// </summary>
    public static async Task<string?> AdviceAsync(
        SourceDatabase database, SourceOptions source, List<CandidateTable> tables, bool mustCreate, CancellationToken cancellationToken)
    {
        var publication = source.IsTemporary ? "cdc_tail" : source.Publication;
        var named = tables
            .FindAll(table => table.PublishesUpdates)
            .ConvertAll(table => Sql.Identifier(table.Schema, table.Name));
        var tableList = named.Count is > 0 and <= 20 ? string.Join(", ", named) : "…";
        var create = $"CREATE PUBLICATION {Sql.Identifier(publication)} FOR TABLE {tableList};"
            + (source.IsTemporary ? $" and add --publication {publication}" : "");
        if (database.Server.IsStandby)
            return mustCreate ? $"A standby cannot create it. On the primary, run {create}" : null;

        var oids = tables.ConvertAll(table => table.Oid).ToArray();
        var fixes = await database.QueryAsync(Query, [oids, mustCreate, Remedies.AdminRoles], row => row.GetString(0), cancellationToken);
        if (fixes.Count == 0)
            return null;

        var firstFixes = string.Join(' ', fixes.Take(20));
        var more = fixes.Count > 20 ? $" and likewise for {fixes.Count - 20} more tables." : "";
        var alternative = mustCreate ? $"Or have the tables' owner run {create}" : "Or leave those tables out of source.tables.";
        return $"To give the role the rights, run {firstFixes}{more} {alternative}";
    }
}
