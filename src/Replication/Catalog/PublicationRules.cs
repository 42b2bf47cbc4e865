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
/// <param name="Columns">The numbers in its column list, if it has one.</param>
internal sealed record Membership(uint Oid, PublishedOperations Omitted, bool SendsGenerated, string? RowFilter = null, short[]? Columns = null);

/// <summary>
/// Says which tables one publication sends, as the server's <c>pg_get_publication_tables</c> does. That function takes
/// every table's lock in turn, and cannot be asked about only a few.
/// </summary>
internal sealed class PublicationRules
{
    private readonly Dictionary<uint, Membership> _listed = [];
    private readonly Membership _unlisted;
    private readonly bool _hasAllTables;
    private readonly uint[] _schemas;

    private PublicationRules(NpgsqlDataReader row)
    {
        (Oid, Name, IsViaRoot) = (row.GetOid(0), row.GetString(1), row.GetBoolean(2));
        (_hasAllTables, _schemas) = (row.GetBoolean(3), row.GetFieldValue<uint[]>(4));
        _unlisted = new Membership(0, (PublishedOperations)row.GetInt32(5), row.GetBoolean(6));
    }

    public uint Oid { get; }

    public string Name { get; }

    /// <summary>Whether a partition's changes are sent as its root's.</summary>
    public bool IsViaRoot { get; }

    public PublishedOperations Omitted => _unlisted.Omitted;

    public bool SendsGenerated => _unlisted.SendsGenerated;

    /// <summary>Reads the publications with their entries for some tables. One that sends updates comes first.</summary>
    public static async Task<List<PublicationRules>> ReadAsync(NpgsqlConnection connection, uint[] publications, uint[] tables, CancellationToken cancellationToken)
    {
        var version = connection.PostgreSqlVersion.Major;
        var found = await connection.QueryAsync(
            $"""
            select oid, pubname::text, pubviaroot, puballtables,
                   {(version >= 15 ? "array(select pnnspid from pg_publication_namespace where pnpubid = p.oid)" : "'{}'::oid[]")},
                   15 - pubinsert::int - 2 * pubupdate::int - 4 * pubdelete::int - 8 * pubtruncate::int, {(version >= 18 ? "pubgencols = 's'" : "false")}
            from pg_publication p where oid = any ($1) order by pubupdate desc
            """,
            [publications], row => new PublicationRules(row), cancellationToken);
        await connection.QueryAsync(
            $"""
            select prpubid, prrelid, oid, {(version >= 15 ? "pg_get_expr(prqual, prrelid), prattrs::text" : "null::text, null::text")}
            from pg_publication_rel where prpubid = any ($1) and prrelid = any ($2)
            """,
            [found.ConvertAll(publication => publication.Oid).ToArray(), tables],
            row =>
            {
                var publication = found.Find(known => known.Oid == row.GetOid(0))!;
                var columns = row.GetStringOrNull(4)?.Split(' ').Select(number => short.Parse(number, provider: null)).ToArray();
                return publication._listed[row.GetOid(1)] = publication._unlisted with { Oid = row.GetOid(2), RowFilter = row.GetStringOrNull(3), Columns = columns };
            },
            cancellationToken);
        return found;
    }

    /// <summary>Null unless the publication has the table itself: by its name, by its schema, or with all tables.</summary>
    public Membership? Of(TableNode table)
    {
        var listed = _listed.GetValueOrDefault(table.Oid);
        if (!table.IsLogged || !(_hasAllTables || _schemas.Contains(table.SchemaOid)))
            return listed;
        return listed is null ? _unlisted : listed with { RowFilter = null };
    }

    /// <summary>Null unless changes are sent under the table's own name.</summary>
    public Membership? SentAs(TableNode table)
    {
        if (IsViaRoot)
            return Of(table);
        if (table.IsPartitioned)
            return null;
        return Of(table) ?? (table.IsLogged && table.Ancestors().Any(ancestor => Of(ancestor) is not null) ? _unlisted : null);
    }
}
