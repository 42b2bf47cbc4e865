using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication.Catalog;

[Flags]
internal enum PublishedOperations
{
    None = 0,
    Insert = 1,
    Update = 2,
    Delete = 4,
    Truncate = 8,
}

/// <summary>How one table is published.</summary>
/// <param name="Oid">The OID of its row in <c>pg_publication_rel</c>, or zero.</param>
/// <param name="Omitted">The operations that are left out.</param>
/// <param name="SendsGenerated">Whether stored generated columns are sent.</param>
/// <param name="RowFilter">The condition on its rows.</param>
/// <param name="Columns">The <c>attnum</c> of each column in its column list, if it has one.</param>
internal sealed record Membership(
    uint Oid, PublishedOperations Omitted, bool SendsGenerated, string? RowFilter = null, short[]? Columns = null);

/// <summary>
/// Says which tables one publication sends, as the server's <c>pg_get_publication_tables</c> does. That function is not
/// used, since it takes every table's lock in turn, and cannot be asked about only a few tables.
/// </summary>
internal sealed class PublicationRules
{
    private readonly Dictionary<uint, Membership> _listed = [];
    private readonly Membership _unlisted;
    private readonly bool _hasAllTables;
    private readonly uint[] _schemas;

    private PublicationRules(NpgsqlDataReader row)
    {
        Oid = row.GetOid(0);
        Name = row.GetString(1);
        IsViaRoot = row.GetBoolean(2);
        _hasAllTables = row.GetBoolean(3);
        _schemas = row.GetFieldValue<uint[]>(4);
        _unlisted = new Membership(Oid: 0, Omitted: (PublishedOperations)row.GetInt32(5), SendsGenerated: row.GetBoolean(6));
    }

    public uint Oid { get; }

    public string Name { get; }

    /// <summary>Whether a partition's changes are sent under its root's name, as <c>publish_via_partition_root</c> asks.</summary>
    public bool IsViaRoot { get; }

    public PublishedOperations Omitted => _unlisted.Omitted;

    public bool SendsGenerated => _unlisted.SendsGenerated;

    /// <summary>Reads the publications, with their entries for the given tables. Those that send updates come first.</summary>
    public static async Task<List<PublicationRules>> ReadAsync(
        NpgsqlConnection connection, uint[] publications, uint[] tables, CancellationToken cancellationToken)
    {
        var version = connection.PostgreSqlVersion.Major;
        var schemasSql = version >= 15 ? "array(select pnnspid from pg_publication_namespace where pnpubid = p.oid)" : "'{}'::oid[]";
        var sendsGeneratedSql = version >= 18 ? "pubgencols = 's'" : "false";
        var filterSql = version >= 15 ? "pg_get_expr(prqual, prrelid), prattrs::text" : "null::text, null::text";

        // The subtraction from 15 leaves the flags of the PublishedOperations that are not published.
        var found = await connection.QueryAsync(
            $"""
            select oid, pubname::text, pubviaroot, puballtables, {schemasSql},
                   15 - pubinsert::int - 2 * pubupdate::int - 4 * pubdelete::int - 8 * pubtruncate::int, {sendsGeneratedSql}
            from pg_publication p where oid = any ($1) order by pubupdate desc
            """,
            [publications],
            row => new PublicationRules(row),
            cancellationToken);
        await connection.QueryAsync(
            $"""
            select prpubid, prrelid, oid, {filterSql}
            from pg_publication_rel where prpubid = any ($1) and prrelid = any ($2)
            """,
            [found.ConvertAll(publication => publication.Oid).ToArray(), tables],
            AddEntry,
            cancellationToken);
        return found;

        Membership AddEntry(NpgsqlDataReader row)
        {
            var publication = found.Find(known => known.Oid == row.GetOid(0))!;
            var columnNumbers = row.GetStringOrNull(4)?.Split(' ');
            var columns = columnNumbers?.Select(number => short.Parse(number, provider: null)).ToArray();
            var table = row.GetOid(1);
            var membership = publication._unlisted with { Oid = row.GetOid(2), RowFilter = row.GetStringOrNull(3), Columns = columns };
            publication._listed[table] = membership;
            return membership;
        }
    }

    /// <summary>
    /// Returns how the publication includes the table itself: by its name, by its schema, or with all tables. Null if it
    /// does not, even if it includes one of the table's ancestors.
    /// </summary>
    public Membership? Of(TableNode table)
    {
        var listed = _listed.GetValueOrDefault(table.Oid);
        var isIncludedWithOthers = table.IsLogged && (_hasAllTables || _schemas.Contains(table.SchemaOid));
        if (!isIncludedWithOthers)
            return listed;

        // The server ignores the row filter of a table that the publication also includes by its schema.
        return listed is null ? _unlisted : listed with { RowFilter = null };
    }

    /// <summary>Returns how the table is published if changes are sent under its own name, and otherwise null.</summary>
    public Membership? SentAs(TableNode table)
    {
        if (IsViaRoot)
            return Of(table);

        // Here changes are sent under the names of the partitions, which are published with any of their ancestors.
        if (table.IsPartitioned)
            return null;
        if (Of(table) is { } own)
            return own;
        var isIncludedByAncestor = table.IsLogged && table.Ancestors().Any(ancestor => Of(ancestor) is not null);
        return isIncludedByAncestor ? _unlisted : null;
    }
}
