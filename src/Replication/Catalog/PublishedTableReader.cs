using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Reads <see cref="PublishedTable"/>s under one snapshot. Each query is on one catalog, and they are joined here, so the cost
/// is linear however stale the planner's statistics of the catalog are.
/// </summary>
internal static class PublishedTableReader
{
    public static Task<List<PublishedTable>> ListAsync(SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken) =>
        ListAsync(database, publications, scope: null, cancellationToken);

    /// <summary>Lists only the tables in <paramref name="scope"/>, which has whole partition trees. Null lists all.</summary>
    public static async Task<List<PublishedTable>> ListAsync(SourceDatabase database, PublicationSet publications, uint[]? scope, CancellationToken cancellationToken)
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        await connection.ExecuteAsync(SourceDatabase.BeginReadingSql, cancellationToken);
        var nodes = await TableNode.ReadAsync(connection, scope, cancellationToken);
        var rules = await PublicationRules.ReadAsync(connection, publications.Oids, [.. nodes.Select(node => node.Oid)], cancellationToken);
        var members = new List<(TableNode, Membership)>();
        foreach (var node in nodes.Where(node => !node.IsOwn))
        {
            var hasPublishedRoot = node.Ancestors().Any(ancestor => rules.Exists(publication => publication.IsViaRoot && publication.Of(ancestor) is not null));
            if (!hasPublishedRoot && rules.Select(publication => publication.SentAs(node)).FirstOrDefault(found => found is not null) is { } membership)
                members.Add((node, membership));
        }

        return await DescribeAsync(connection, members, cancellationToken);
    }

    /// <summary>Tables as the service's own publication will send them.</summary>
    public static async Task<List<PublishedTable>> PreviewAsync(SourceDatabase database, List<CandidateTable> tables, CancellationToken cancellationToken)
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        await connection.ExecuteAsync(SourceDatabase.BeginReadingSql, cancellationToken);
        var wanted = tables.Select(table => table.Oid).ToHashSet();
        var membership = new Membership(0, PublishedOperations.None, SendsGenerated: database.Server.Version >= 18);
        var nodes = await TableNode.ReadAsync(connection, scope: null, cancellationToken);
        return await DescribeAsync(connection, [.. nodes.Where(node => wanted.Contains(node.Oid)).Select(node => (node, membership))], cancellationToken);
    }

    private static async Task<List<PublishedTable>> DescribeAsync(NpgsqlConnection connection, List<(TableNode Node, Membership Membership)> members, CancellationToken cancellationToken)
    {
        uint[] oids = [.. members.Select(member => member.Node.Oid)];
        var attributes = await ReadAttributesAsync(connection, oids, cancellationToken);
        var keys = await ReadKeysAsync(connection, oids, cancellationToken);
        var fingerprints = await connection.QueryAsync(
            $"select c.oid, {PublishedTable.FingerprintSql} from pg_class c where c.oid = any ($1)", [oids], row => (row.GetOid(0), row.GetString(1)), cancellationToken);
        var userTypes = attributes.SelectMany(table => table).Select(attribute => attribute.Column.Type).Where(type => type >= 16384).Distinct();
        var types = await TypeShape.ReadAsync(connection, [.. userTypes], cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);

        var fingerprintOf = fingerprints.ToDictionary();
        return
        [
            .. members
                .Select(member => Describe(member.Node, member.Membership, fingerprintOf[member.Node.Oid], [.. attributes[member.Node.Oid]], [.. keys[member.Node.Oid]], types))
                .OrderBy(table => table.Schema, StringComparer.Ordinal).ThenBy(table => table.Name, StringComparer.Ordinal),
        ];
    }

    private static PublishedTable Describe(TableNode node, Membership membership, string fingerprint, List<Attribute> attributes, List<KeyIndex> keys, Dictionary<uint, TypeShape[]> types)
    {
        var sent = attributes.FindAll(attribute => !attribute.IsDropped
            && (membership.Columns?.Contains(attribute.Column.Number) ?? (attribute.Generated == "" || (attribute.Generated == "s" && membership.SendsGenerated))));
        var primary = keys.Find(key => key.IsPrimary);
        var identity = node.Identity switch { 'd' => primary, 'i' => keys.Find(key => key.IsReplicaIdentity), _ => null };
        var unsent = attributes.Except(sent).FirstOrDefault(attribute => (identity ?? primary)?.Columns.Contains(attribute.Column.Number) == true);
        var withDefault = node.Descendants().SelectMany(partition => partition.ColumnsWithDefault).ToHashSet();
        var columns = sent.ConvertAll(attribute => attribute.Column with
        {
            IsIdentity = unsent is null && identity is { IsImmediate: true } && identity.Columns.Contains(attribute.Column.Number),
            IsKey = unsent is null && keys.Exists(key => key.Columns.Contains(attribute.Column.Number)),
            FillsOldRows = attribute.Column.FillsOldRows || withDefault.Contains(attribute.Column.Name),
            Types = types.GetValueOrDefault(attribute.Column.Type),
        });
        var publishesUpdates = !membership.Omitted.HasFlag(PublishedOperations.Update);
        Leaf[] leaves = [.. node.Leaves().OrderBy(leaf => leaf.Oid)];
        return new PublishedTable(node.Oid, node.Schema, node.Name, node.Identity, membership.Oid, publishesUpdates, membership.RowFilter, fingerprint, [.. columns], leaves)
        {
            Omitted = membership.Omitted,
            KeyConstraint = primary?.Constraint ?? 0,
            UnsentKeyColumn = unsent?.Column.Name,
            LastColumn = node.LastColumn,
            LastDropped = attributes.FindLast(attribute => attribute.IsDropped)?.Column.Number ?? 0,
        };
    }

    private static async Task<ILookup<uint, Attribute>> ReadAttributesAsync(NpgsqlConnection connection, uint[] tables, CancellationToken cancellationToken)
    {
        var attributes = await connection.QueryAsync(
            """
            select attrelid, attisdropped, attgenerated::text, attnum, attname::text, atttypid, atttypmod, xmin::text::oid, atthasmissing
            from pg_attribute where attrelid = any ($1) and attnum > 0 order by attrelid, attnum
            """,
            [tables],
            row => new Attribute(
                row.GetOid(0), row.GetBoolean(1), row.GetString(2),
                new PublishedColumn(row.GetInt16(3), row.GetString(4), row.GetOid(5), row.GetInt32(6), IsIdentity: false, IsKey: false, row.GetOid(7), row.GetBoolean(8))),
            cancellationToken);
        return attributes.ToLookup(attribute => attribute.Table);
    }

    private static async Task<ILookup<uint, KeyIndex>> ReadKeysAsync(NpgsqlConnection connection, uint[] tables, CancellationToken cancellationToken)
    {
        var keys = await connection.QueryAsync(
            """
            select indrelid, indisprimary, indisreplident, indimmediate, indkey[:indnkeyatts - 1],
                   coalesce((select oid from pg_constraint where conrelid = indrelid and contype = 'p'), 0)
            from pg_index where indrelid = any ($1) and (indisprimary or indisreplident)
            """,
            [tables],
            row => new KeyIndex(row.GetOid(0), row.GetBoolean(1), row.GetBoolean(2), row.GetBoolean(3), row.GetFieldValue<short[]>(4), row.GetOid(5)),
            cancellationToken);
        return keys.ToLookup(key => key.Table);
    }

    private sealed record Attribute(uint Table, bool IsDropped, string Generated, PublishedColumn Column);

    private sealed record KeyIndex(uint Table, bool IsPrimary, bool IsReplicaIdentity, bool IsImmediate, short[] Columns, uint Constraint);
}
