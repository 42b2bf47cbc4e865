using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Reads <see cref="PublishedTable"/>s under one snapshot. Each query reads one catalog, and the results are joined in this
/// class, so the cost is linear however stale the planner's statistics of the catalogs are.
/// </summary>
internal static class PublishedTableReader
{
    public static Task<List<PublishedTable>> ListAsync(
        SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken) =>
        ListAsync(database, publications, scope: null, cancellationToken);

    /// <summary>
    /// Lists the published tables in <paramref name="scope"/>, which must hold whole partition trees. A null scope is all tables.
    /// </summary>
    public static async Task<List<PublishedTable>> ListAsync(
        SourceDatabase database, PublicationSet publications, uint[]? scope, CancellationToken cancellationToken)
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        await connection.ExecuteAsync(SourceDatabase.BeginReadingSql, cancellationToken);
        var nodes = await TableNode.ReadAsync(connection, scope, cancellationToken);
        uint[] oids = [.. nodes.Select(node => node.Oid)];
        var rules = await PublicationRules.ReadAsync(connection, publications.Oids, oids, cancellationToken);
        var members = new List<(TableNode, Membership)>();
        foreach (var node in nodes.Where(node => !node.IsOwn))
        {
            // Such a partition's changes are sent under its ancestor's name, so it is no published table of its own.
            if (node.Ancestors().Any(IsPublishedAsRoot))
                continue;
            var membership = rules
                .Select(publication => publication.SentAs(node))
                .FirstOrDefault(found => found is not null);
            if (membership is not null)
                members.Add((node, membership));
        }

        return await DescribeAsync(connection, members, cancellationToken);

        bool IsPublishedAsRoot(TableNode table) => rules.Exists(publication => publication.IsViaRoot && publication.Of(table) is not null);
    }

    /// <summary>Describes tables as the service's own publication will send them, whether it has them yet or not.</summary>
    public static async Task<List<PublishedTable>> PreviewAsync(
        SourceDatabase database, List<CandidateTable> tables, bool isViaRoot, CancellationToken cancellationToken)
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        await connection.ExecuteAsync(SourceDatabase.BeginReadingSql, cancellationToken);
        var wanted = tables.Select(table => table.Oid).ToHashSet();
        var membership = new Membership(0, PublishedOperations.None, SendsGenerated: database.Server.Version >= 18);
        var nodes = await TableNode.ReadAsync(connection, scope: null, cancellationToken);
        var members = nodes
            .Where(node => isViaRoot ? wanted.Contains(node.Oid) : !node.IsPartitioned && node.Ancestors().Append(node).Any(IsWanted))
            .Select(node => (node, membership))
            .ToList();
        return await DescribeAsync(connection, members, cancellationToken);

        bool IsWanted(TableNode table) => wanted.Contains(table.Oid);
    }

    /// <summary>Reads the tables' columns, keys and types, and commits the transaction that the caller began.</summary>
    private static async Task<List<PublishedTable>> DescribeAsync(
        NpgsqlConnection connection, List<(TableNode Node, Membership Membership)> members, CancellationToken cancellationToken)
    {
        uint[] oids = [.. members.Select(member => member.Node.Oid)];
        var attributes = await ReadAttributesAsync(connection, oids, cancellationToken);
        var keys = await ReadKeysAsync(connection, oids, cancellationToken);
        var fingerprints = await connection.QueryAsync(
            $"select c.oid, {PublishedTable.FingerprintSql} from pg_class c where c.oid = any ($1)",
            [oids],
            row => (row.GetOid(0), row.GetString(1)),
            cancellationToken);
        var userTypes = attributes
            .SelectMany(table => table)
            .Select(attribute => attribute.Column.Type)
            .Where(type => type >= 16384)
            .Distinct();
        var types = await TypeShape.ReadAsync(connection, [.. userTypes], cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);

        var fingerprintOf = fingerprints.ToDictionary();
        return members
            .Select(member => DescribeMember(member.Node, member.Membership))
            .OrderBy(table => table.Schema, StringComparer.Ordinal)
            .ThenBy(table => table.Name, StringComparer.Ordinal)
            .ToList();

        PublishedTable DescribeMember(TableNode node, Membership membership) =>
            Describe(node, membership, fingerprintOf[node.Oid], [.. attributes[node.Oid]], [.. keys[node.Oid]], types);
    }

    private static PublishedTable Describe(
        TableNode node,
        Membership membership,
        string fingerprint,
        List<Attribute> attributes,
        List<KeyIndex> keys,
        Dictionary<uint, TypeShape[]> types)
    {
        var sent = attributes.FindAll(attribute => IsSent(attribute, membership));
        var primary = keys.Find(key => key.IsPrimary);
        var identity = node.Identity switch
        {
            'd' => primary,
            'i' => keys.Find(key => key.IsReplicaIdentity),
            _ => null,
        };
        var keyColumns = (identity ?? primary)?.Columns ?? [];
        var unsentKey = attributes
            .Except(sent)
            .FirstOrDefault(attribute => keyColumns.Contains(attribute.Column.Number));
        var withDefault = node.Descendants()
            .SelectMany(partition => partition.ColumnsWithDefault)
            .ToHashSet();
        var columns = sent.ConvertAll(attribute => attribute.Column with
        {
            IsIdentity = unsentKey is null && identity is { IsImmediate: true } && identity.Columns.Contains(attribute.Column.Number),
            IsKey = unsentKey is null && keys.Exists(key => key.Columns.Contains(attribute.Column.Number)),
            FillsOldRows = attribute.Column.FillsOldRows || withDefault.Contains(attribute.Column.Name),
            Types = types.GetValueOrDefault(attribute.Column.Type),
        });
        var publishesUpdates = !membership.Omitted.HasFlag(PublishedOperations.Update);
        Leaf[] leaves = [.. node.Leaves().OrderBy(leaf => leaf.Oid)];
        return new PublishedTable(
            node.Oid,
            node.Schema,
            node.Name,
            node.Identity,
            membership.Oid,
            publishesUpdates,
            membership.RowFilter,
            fingerprint,
            [.. columns],
            leaves)
        {
            Omitted = membership.Omitted,
            KeyConstraint = primary?.Constraint ?? 0,
            UnsentKeyColumn = unsentKey?.Column.Name,
            LastColumn = node.LastColumn,
            LastDropped = attributes.FindLast(attribute => attribute.IsDropped)?.Column.Number ?? 0,
        };
    }

    private static bool IsSent(Attribute attribute, Membership membership)
    {
        if (attribute.IsDropped)
            return false;
        if (membership.Columns is { } columnList)
            return columnList.Contains(attribute.Column.Number);

        // attgenerated is empty for an ordinary column, and "s" for a stored generated one. A virtual one is never sent.
        return attribute.Generated == "" || (attribute.Generated == "s" && membership.SendsGenerated);
    }

    private static async Task<ILookup<uint, Attribute>> ReadAttributesAsync(
        NpgsqlConnection connection, uint[] tables, CancellationToken cancellationToken)
    {
        var attributes = await connection.QueryAsync(
            """
            select attrelid, attisdropped, attgenerated::text, attnum, attname::text, atttypid, atttypmod, xmin::text::oid, atthasmissing
            from pg_attribute where attrelid = any ($1) and attnum > 0 order by attrelid, attnum
            """,
            [tables],
            row => new Attribute(
                Table: row.GetOid(0),
                IsDropped: row.GetBoolean(1),
                Generated: row.GetString(2),
                Column: new PublishedColumn(
                    Number: row.GetInt16(3),
                    Name: row.GetString(4),
                    Type: row.GetOid(5),
                    Modifier: row.GetInt32(6),
                    IsIdentity: false,
                    IsKey: false,
                    Version: row.GetOid(7),
                    FillsOldRows: row.GetBoolean(8))),
            cancellationToken);
        return attributes.ToLookup(attribute => attribute.Table);
    }

    private static async Task<ILookup<uint, KeyIndex>> ReadKeysAsync(
        NpgsqlConnection connection, uint[] tables, CancellationToken cancellationToken)
    {
        var keys = await connection.QueryAsync(
            """
            select indrelid, indisprimary, indisreplident, indimmediate, indkey[:indnkeyatts - 1],
                   coalesce((select oid from pg_constraint where conrelid = indrelid and contype = 'p'), 0)
            from pg_index where indrelid = any ($1) and (indisprimary or indisreplident)
            """,
            [tables],
            row => new KeyIndex(
                Table: row.GetOid(0),
                IsPrimary: row.GetBoolean(1),
                IsReplicaIdentity: row.GetBoolean(2),
                IsImmediate: row.GetBoolean(3),
                Columns: row.GetFieldValue<short[]>(4),
                Constraint: row.GetOid(5)),
            cancellationToken);
        return keys.ToLookup(key => key.Table);
    }

    private sealed record Attribute(uint Table, bool IsDropped, string Generated, PublishedColumn Column);

    private sealed record KeyIndex(uint Table, bool IsPrimary, bool IsReplicaIdentity, bool IsImmediate, short[] Columns, uint Constraint);
}
