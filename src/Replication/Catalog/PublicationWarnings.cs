using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Warns when a publication, or a table in it, leaves out something that a user would expect. <c>cdc doctor</c> and the
/// service give the same warnings.
/// </summary>
internal static class PublicationWarnings
{
    /// <summary>
    /// Warns of each operation that the configured publication does not publish. The companion is not checked, since it
    /// leaves updates and deletes out on purpose.
    /// </summary>
    public static async Task OfOperationsAsync(
        SourceDatabase database, PublicationSet publications, WarningLog warnings, CancellationToken cancellationToken)
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        foreach (var publication in await PublicationRules.ReadAsync(connection, publications.Oids[..1], tables: [], cancellationToken))
        {
            var omitted = Enum.GetValues<PublishedOperations>().Where(operation => (publication.Omitted & operation) != 0);
            foreach (var operation in omitted)
            {
                var operationName = operation.ToString().ToLowerInvariant();
                warnings.Once(
                    $"The publication \"{publication.Name}\" does not publish {operationName}s, so no sink gets them. "
                    + $"To capture them: ALTER PUBLICATION {Sql.Identifier(publication.Name)} "
                    + "SET (publish = 'insert, update, delete, truncate');");
            }
        }
    }

    /// <summary>
    /// Warns of the tables whose updates and deletes the server refuses, since they have no replica identity and are in a
    /// publication that cdc cannot alter.
    /// </summary>
    public static async Task OfRefusedWritesAsync(
        SourceDatabase database, List<PublishedTable> tables, WarningLog warnings, CancellationToken cancellationToken)
    {
        const PublishedOperations NeedIdentity = PublishedOperations.Update | PublishedOperations.Delete;
        var leaves = tables
            .Where(table => !table.Omitted.HasFlag(NeedIdentity))
            .SelectMany(table => table.Leaves, (_, leaf) => leaf.Oid)
            .ToArray();
        var refused = await database.QueryAsync(
            """
            select format('%s.%I', relnamespace::regnamespace, relname) from pg_class c
            where oid = any ($1) and relreplident <> 'f' and not exists (
                select from pg_index where indrelid = c.oid and indisvalid and indimmediate
                and case relreplident when 'd' then indisprimary when 'i' then indisreplident end offset 0)
            """,
            [leaves],
            row => row.GetString(0),
            cancellationToken);
        foreach (var table in refused)
        {
            warnings.Once(
                $"The application's updates and deletes of {table} fail, since it is published and has no replica identity. "
                + $"Add a primary key, or run ALTER TABLE {table} REPLICA IDENTITY FULL;");
        }
    }

    /// <summary>
    /// Warns of the tables whose updates and deletes the server refuses, since their replica identity does not allow their
    /// row filter or column list.
    /// </summary>
    public static async Task OfHarmfulFiltersAsync(
        SourceDatabase database,
        PublicationSet publications,
        List<PublishedTable> tables,
        WarningLog warnings,
        CancellationToken cancellationToken)
    {
        var updated = tables
            .Where(table => table.PublishesUpdates)
            .Select(table => table.Oid)
            .ToArray();
        foreach (var member in await PublicationMember.ListAsync(database, publications.Names, updated, cancellationToken))
        {
            if (member.Filter is not null && await member.Filter.HarmAsync(database, member.Table, cancellationToken) is { } harm)
            {
                warnings.Once(
                    $"The application's updates and deletes of {member.Table} fail, since {harm}. "
                    + $"Correct the publication \"{member.Publication}\".");
            }
        }
    }

    /// <summary>Warns if a table's events lack the key or the old rows that its definition leads a user to expect.</summary>
    public static void OfTable(PublishedTable table, WarningLog warnings)
    {
        if (table.UnsentKeyColumn is { } column)
        {
            warnings.Once(
                $"The events of {table} have no key, since the server does not send its key column \"{column}\": "
                + "that is generated, or not in the publication's column list.");
        }

        if (table.Identity != (char)ReplicaIdentity.Full)
            return;
        var notFull = Array.FindAll(table.Leaves, leaf => !leaf.IsFull);
        if (notFull.Length == 0)
            return;

        var names = string.Join(", ", notFull.Take(10).Select(leaf => leaf.Sql));
        var more = notFull.Length > 10 ? $" and {notFull.Length - 10} more" : "";
        warnings.Once(
            $"{table} has REPLICA IDENTITY FULL, which its partitions do not inherit, so its events have no old rows. "
            + $"It is missing on {names}{more}. "
            + $"For each, run: ALTER TABLE {notFull[0].Sql} REPLICA IDENTITY FULL;");
    }
}
