using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication;

/// <summary>
/// The publications that a slot streams. The service makes two: the configured one, and a companion that publishes
/// only inserts and truncates, for tables whose updates and deletes the server would refuse once they were published.
/// A comment marks them as the service's; any other publication is never altered.
/// </summary>
internal sealed class Publications(SourceOptions source, ILogger logger)
{
    public const int LongestName = 63 - 8;

    private const string MarkerPrefix = "Managed by cdc for the slot ";

    private readonly TableFilter _filter = new(source.Tables);
    private readonly HashSet<string> _reported = [];

    private string Companion => source.Publication + "_inserts";

    private string Marker => MarkerPrefix + source.Slot;

    /// <summary>Null when the configured publication does not exist.</summary>
    public async Task<PublicationSet?> FindAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var found = await database.QueryAsync(
            """
            select pubname::text, oid, coalesce(obj_description(oid, 'pg_publication'), '')
            from pg_publication where pubname in ($1, $2) order by pubname = $2
            """,
            [source.Publication, Companion],
            row => (Name: row.GetString(0), Oid: row.GetOid(1), Comment: row.GetString(2)),
            cancellationToken);
        if (found is not [var main, ..] || main.Name != source.Publication)
            return null;
        if (!main.Comment.StartsWith(MarkerPrefix, StringComparison.Ordinal))
            return new PublicationSet([main.Name], [main.Oid], IsOwned: false);
        return found.Count == 2 ? new PublicationSet([main.Name, Companion], [main.Oid, found[1].Oid], IsOwned: main.Comment == Marker) : null;
    }

    /// <summary>Creates both with their tables. It must come before the slot, whose creation then waits for open transactions.</summary>
    public async Task<PublicationSet> CreateAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var tables = await WantedAsync(database, cancellationToken);
        var options = "publish_via_partition_root = true" + (database.Server.Version >= 18 ? ", publish_generated_columns = stored" : "");
        await using var connection = await database.OpenAsync(cancellationToken);
        try
        {
            await connection.ExecuteBrieflyAsync(
                Create(source.Publication, tables.Where(table => table.WithoutIdentity is null), options)
                + Create(Companion, tables.Where(table => table.WithoutIdentity is not null), options + ", publish = 'insert, truncate'"),
                "5s",
                cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.InsufficientPrivilege or PostgresErrorCodes.ReadOnlySqlTransaction or PostgresErrorCodes.DuplicateObject)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"Cannot create the publication \"{source.Publication}\": {e.MessageText}. " + (e.SqlState == PostgresErrorCodes.DuplicateObject
                    ? "Drop that one, or set source.publication to another name."
                    : $"The role needs CREATE on the database and must own the tables. Or have their owner run, on the primary, CREATE PUBLICATION {Sql.Identifier(source.Publication)} FOR TABLE …;"),
                e);
        }

        logger.PublicationCreated(source.Publication, tables.Count);
        return (await FindAsync(database, cancellationToken))!;

        string Create(string name, IEnumerable<CandidateTable> members, string with) =>
            $"create publication {Sql.Identifier(name)} {(members.Any() ? "for table " + string.Join(", ", members.Select(Only)) : "")} with ({with});"
            + $"comment on publication {Sql.Identifier(name)} is {Sql.Literal(Marker)};";
    }

    /// <summary>Makes the service's publications match <c>source.tables</c>. A table that is too busy to lock is left for the next call.</summary>
    public async Task ReconcileAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var wanted = (await WantedAsync(database, cancellationToken)).ToDictionary(table => table.Oid);
        var members = await database.QueryAsync(
            """
            select c.oid, n.nspname::text, c.relname::text, p.pubname::text
            from pg_publication p join pg_publication_rel r on r.prpubid = p.oid
            join pg_class c on c.oid = r.prrelid join pg_namespace n on n.oid = c.relnamespace
            where p.pubname in ($1, $2)
            """,
            [source.Publication, Companion],
            row => (Table: new CandidateTable(row.GetOid(0), row.GetString(1), row.GetString(2), true, null), Publication: row.GetString(3)),
            cancellationToken);
        var publishedIn = members.ToLookup(member => member.Table.Oid, member => member.Publication);

        foreach (var table in wanted.Values.Concat(members.Select(member => member.Table)).DistinctBy(table => table.Oid))
        {
            string[] targets = !wanted.ContainsKey(table.Oid) ? [] : [table.WithoutIdentity is null ? source.Publication : Companion];
            await MoveAsync(database, table, [.. publishedIn[table.Oid].Except(targets)], [.. targets.Except(publishedIn[table.Oid])], cancellationToken);
        }
    }

    // Without ONLY, children by inheritance would join too, whatever their replica identity.
    private static string Only(CandidateTable table) => "only " + Sql.Identifier(table.Schema, table.Name);

    private async Task MoveAsync(SourceDatabase database, CandidateTable table, string[] from, string[] to, CancellationToken cancellationToken)
    {
        if (from.Length + to.Length == 0)
            return;

        // A transaction that wrote to the table before it was published, and commits after, would be missing from the
        // stream. The lock waits for such transactions; the timeout bounds how long new writers queue behind it.
        var sql = (to.Length > 0 && !(to[0] == Companion && from.Length > 0) ? $"lock table {Sql.Identifier(table.Schema, table.Name)} in share mode;" : "")
            + string.Concat(from.Select(name => $"alter publication {Sql.Identifier(name)} drop table {Only(table)};"))
            + string.Concat(to.Select(name => $"alter publication {Sql.Identifier(name)} add table {Only(table)};"));
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            await connection.ExecuteBrieflyAsync(sql, "250ms", cancellationToken);
            logger.PublicationChanged(table.ToString(), to.Length > 0 ? "added to" : "removed from", to.Concat(from).First());
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.LockNotAvailable or PostgresErrorCodes.DeadlockDetected
            or PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InsufficientPrivilege)
        {
            var fix = e.SqlState == PostgresErrorCodes.InsufficientPrivilege ? "The role must own the table." : "It is tried again.";
            Report($"Cannot change how {table} is published: {e.MessageText}. {fix}");
        }
    }

    private async Task<List<CandidateTable>> WantedAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var tables = await CandidateTable.ListAsync(database, _filter, cancellationToken);
        foreach (var table in tables)
        {
            if (!table.IsLogged)
            {
                Report($"{table} is unlogged, so it cannot be captured. To capture it: ALTER TABLE {Sql.Identifier(table.Schema, table.Name)} SET LOGGED;");
            }
            else if (table.WithoutIdentity is { } culprit)
            {
                Report($"{table} has no replica identity, so only its inserts and truncates are captured. "
                    + $"To capture updates and deletes, add a primary key, or: ALTER TABLE {culprit} REPLICA IDENTITY FULL;");
            }
        }

        return tables.FindAll(table => table.IsLogged);
    }

    private void Report(string problem)
    {
        if (_reported.Add(problem))
            logger.Notice(problem);
    }
}

/// <param name="Names">What START_REPLICATION is given.</param>
/// <param name="Oids">They change when a publication is dropped and created again.</param>
/// <param name="IsOwned">Whether this service created them, and so may alter them.</param>
internal sealed record PublicationSet(string[] Names, uint[] Oids, bool IsOwned);
