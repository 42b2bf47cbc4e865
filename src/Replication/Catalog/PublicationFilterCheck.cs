using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>Checks a <see cref="PublicationFilter"/> against a table before it is published.</summary>
internal static class PublicationFilterCheck
{
    /// <summary>
    /// The server accepts a filter that the replica identity does not cover, and then refuses the application's updates
    /// and deletes. This returns why it would refuse them, as a clause that can follow "since", or null if it would not.
    /// </summary>
    /// <exception cref="CdcException">The filter does not fit the table at all.</exception>
    public static async Task<string?> HarmAsync(
        this PublicationFilter filter, SourceDatabase database, CandidateTable table, CancellationToken cancellationToken)
    {
        if (database.Server.Version < 15)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, "source.filters needs PostgreSQL 15 or later. Use a sink's rules instead.");
        }

        var columns = filter.Columns;

        // Reads the replica identity of each table that stores rows. A partitioned root with a primary key is included too.
        // It stands for the partitions that are created later, whose identity will be that key.
        var leaves = await database.QueryAsync(
            $"""
            with recursive {PartitionTree.Sql}
            select distinct leaf.relkind = 'r' and leaf.relreplident = 'f', array(
              select a.attname::text
              from pg_index i join pg_attribute a on a.attrelid = leaf.oid and a.attnum = any (i.indkey[:i.indnkeyatts - 1])
              where i.indrelid = leaf.oid
                and case when leaf.relkind = 'p' or leaf.relreplident = 'd' then i.indisprimary else i.indisreplident end
              order by 1)
            from tree join pg_class leaf on leaf.oid = tree.member
            where leaf.relkind = 'r'
               or (leaf.oid = tree.root and exists (select from pg_index where indrelid = leaf.oid and indisprimary))
            """,
            [new[] { table.Oid }],
            row => (IsFull: row.GetBoolean(0), Identity: row.GetFieldValue<string[]>(1)),
            cancellationToken);

        var columnList = columns is null ? "" : PublicationFilter.Names(columns);
        if (await RefusalAsync(selected: columnList, visible: "*") is { } refusal)
            throw new CdcException(CdcErrorKind.Configuration, $"source.filters does not fit {table}: {refusal}. Correct it.");

        // The updates and deletes of a table without a replica identity are not published, so no filter can make them fail.
        if (table.WithoutIdentity is not null)
            return null;

        foreach (var (isFull, identity) in leaves)
        {
            if (columns is not null && isFull)
                return "a column list cannot go with REPLICA IDENTITY FULL";
            if (columns is not null && identity.Except(columns).Any())
                return $"its column list lacks a column of the replica identity ({string.Join(", ", identity)})";
            if (!isFull && await RefusalAsync(selected: "", visible: PublicationFilter.Names(identity)) is not null)
            {
                return $"its row filter uses a column outside the replica identity ({string.Join(", ", identity)}), "
                    + "which REPLICA IDENTITY FULL would allow";
            }
        }

        return null;

        // Tries the row filter in a query that can see only the visible columns. Returns the server's error, or null.
        async Task<string?> RefusalAsync(string selected, string visible)
        {
            try
            {
                await using var connection = await database.OpenAsync(cancellationToken);
                await connection.ExecuteAsync($"set search_path = {SessionSettings.UserPath}", cancellationToken);

                // The limit is a parameter so that the text goes to the server as one statement, whatever the condition contains.
                var sql = $"select {selected} from (select {visible} from {table.OnlySql}) {Sql.Identifier(table.Name)} "
                    + $"where ({filter.Where ?? "true"}\n) limit $1";
                await connection.QueryAsync(sql, [0], _ => 0, cancellationToken);
                return null;
            }
            catch (PostgresException e) when (
                !ErrorPolicy.IsTransient(e) && !ErrorPolicy.IsRaceWithDdl(e) && e.SqlState != PostgresErrorCodes.InsufficientPrivilege)
            {
                return e.MessageText;
            }
        }
    }
}
