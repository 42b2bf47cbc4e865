using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>The outcome of making the publications match the configuration.</summary>
internal sealed class Reconciliation
{
    /// <summary>The tables that were not published before.</summary>
    public HashSet<uint> Added { get; } = [];

    /// <summary>The tables that were too busy to lock, or were altered meanwhile.</summary>
    public HashSet<uint> Postponed { get; } = [];

    /// <summary>The tables that the role may not publish.</summary>
    public HashSet<uint> Refused { get; } = [];
}

/// <summary>
/// Adds tables to the service's own two publications, moves them between the two, and takes them out. It holds locks only briefly.
/// </summary>
internal sealed class PublicationEditor(SourceOptions source, WarningLog warnings)
{
    // The tables whose filter in the publication has been settled in this run: it is the configured one, or is kept on purpose.
    private readonly HashSet<uint> _filtered = [];

    // The tables for which a change has lost a race with other DDL, and none has succeeded since.
    private readonly HashSet<uint> _raced = [];

    // The tables that could not be locked, each with the tick count at which to try again.
    private readonly Dictionary<uint, (Backoff Backoff, long RetryAt)> _busy = [];

    private string Companion => Publications.CompanionOf(source);

    /// <summary>
    /// Makes the publications send stored generated columns. A publication that came to PostgreSQL 18 through an upgrade
    /// leaves them out, and the server then refuses updates of a table whose replica identity has one.
    /// </summary>
    public static async Task PublishGeneratedColumnsAsync(
        SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken)
    {
        if (database.Server.Version < 18)
            return;
        await using var connection = await database.OpenAsync(cancellationToken);
        var names = await connection.QueryAsync(
            "select pubname::text from pg_publication where oid = any ($1) and pubgencols <> 's' and pg_has_role(pubowner, 'usage')",
            [publications.Oids],
            row => row.GetString(0),
            cancellationToken);
        foreach (var name in names)
        {
            var sql = $"alter publication {Sql.Identifier(name)} set (publish_generated_columns = stored);";
            await connection.ExecuteBrieflyAsync(sql, "5s", cancellationToken);
        }
    }

    /// <summary>Records that these tables have just been given their configured filters, so that those are not set again.</summary>
    public void TrustFilters(IEnumerable<uint> tables) => _filtered.UnionWith(tables);

    /// <summary>
    /// Publishes the wanted tables, and takes every other table in <paramref name="scope"/> out of the publications.
    /// A null scope is all tables.
    /// </summary>
    public async Task<Reconciliation> ReconcileAsync(
        SourceDatabase database, List<CandidateTable> wanted, uint[]? scope, CancellationToken cancellationToken)
    {
        var members = await PublicationMember.ListAsync(database, [source.Publication, Companion], scope, cancellationToken);
        var publishedIn = members.ToLookup(member => member.Table.Oid);
        var result = new Reconciliation();
        foreach (var listed in wanted)
        {
            var current = publishedIn[listed.Oid].FirstOrDefault();
            if (listed.FilterMisfit is not null && current is null && !listed.IsNamedByFilter)
            {
                warnings.Once($"{listed} is not captured. {listed.FilterMisfit}");
                continue;
            }

            var table = await WithFilterInForceAsync(database, listed, current, cancellationToken);
            string[] target = [table.PublishesUpdates ? source.Publication : Companion];
            var sources = publishedIn[table.Oid].Select(member => member.Publication).ToList();
            var mustCheckFilter = table.Filter is not null && !_filtered.Contains(table.Oid);
            if (mustCheckFilter && target.SequenceEqual(sources))
                await MoveAsync(database, table, target, target, result, cancellationToken);
            else
                await MoveAsync(database, table, [.. sources.Except(target)], [.. target.Except(sources)], result, cancellationToken);
        }

        var wantedOids = wanted.Select(table => table.Oid);
        foreach (var unwanted in publishedIn.ExceptBy(wantedOids, same => same.Key))
        {
            string[] from = [.. unwanted.Select(member => member.Publication)];
            await MoveAsync(database, unwanted.First().Table, from, [], result, cancellationToken);
        }

        return result;
    }

    /// <summary>
    /// Sets a table's filter, and returns whether that changed it. The server keeps a filter in a form of its own, which
    /// cannot be compared with the configured text. So the filter is set anew, and that is rolled back if nothing changed.
    /// </summary>
    private static async Task<bool> RefilterAsync(
        NpgsqlConnection connection, CandidateTable table, string publication, string sql, CancellationToken cancellationToken)
    {
        await connection.ExecuteAsync("begin; set local lock_timeout = '250ms'", cancellationToken);
        var before = await FilterAsync();
        await connection.ExecuteAsync(sql, cancellationToken);
        var differs = await FilterAsync() != before;
        await connection.ExecuteAsync(differs ? "commit" : "rollback", cancellationToken);
        return differs;

        async Task<string?> FilterAsync()
        {
            var filters = await connection.QueryAsync(
                """
                select format('%s %s', prattrs, pg_get_expr(prqual, prrelid))
                from pg_publication_rel r join pg_publication p on p.oid = prpubid where pubname = $1 and prrelid = $2
                """,
                [publication, table.Oid],
                row => row.GetString(0),
                cancellationToken);
            return filters.SingleOrDefault();
        }
    }

    /// <summary>Whether an error shows that the application's DDL, or the event trigger, may have changed the table first.</summary>
    private static bool IsLostRace(PostgresException e) =>
        ErrorPolicy.IsRaceWithDdl(e)
        || e.SqlState is PostgresErrorCodes.DuplicateObject
            or PostgresErrorCodes.UndefinedObject
            or PostgresErrorCodes.UniqueViolation
            or PostgresErrorCodes.InvalidParameterValue
            or PostgresErrorCodes.WrongObjectType;

    /// <summary>Returns the table with the filter that it is to be published with.</summary>
    /// <remarks>
    /// A filter is harmful if it makes the application's updates and deletes fail. A new filter that is harmful is refused.
    /// One that DDL has made harmful is hurting the application now, so the table is moved to the companion. A filter that
    /// <c>source.filters</c> no longer lists stays in force, since renaming a table must not lift it.
    /// </remarks>
    private async Task<CandidateTable> WithFilterInForceAsync(
        SourceDatabase database, CandidateTable table, PublicationMember? current, CancellationToken cancellationToken)
    {
        // The server keeps a filter when one of its columns is renamed, so a filter that stops fitting during a run is no error.
        // At a start it is one, since it may just as well be a typing error in a new, stricter filter.
        if (current?.Filter is null || !_filtered.Contains(table.Oid))
            table.RequireFilterFits();
        if (table.Filter is null && current?.Filter is { } unlisted)
        {
            var warning = table.FilterMisfit is { } misfit
                ? $"{table} keeps the filter that it has, until the next start. {misfit}"
                : $"{table} keeps a filter that source.filters does not list. "
                    + "To lift it, list the table there with neither where nor columns.";
            warnings.Once(warning);
            _filtered.Add(table.Oid);
            var harm = await unlisted.HarmAsync(database, table, cancellationToken);
            table = table with { Filter = unlisted, FilterHarm = harm };
        }

        if (table.FilterHarm is null)
            return table;
        if (current is not null && !_filtered.Contains(table.Oid))
        {
            var isHarmedAlready = current.Filter is not null
                && await current.Filter.HarmAsync(database, table, cancellationToken) is not null;
            if (!isHarmedAlready)
                throw Publications.Harm(table);
        }

        warnings.Once($"Only the inserts of {table} are captured, since {table.FilterHarm}. Correct source.filters.");
        return table;
    }

    /// <summary>
    /// Takes a table out of the publications in <paramref name="from"/>, adds it to those in <paramref name="to"/>, and
    /// notes the outcome in <paramref name="result"/>. If the two lists are the same, this sets the table's filter.
    /// </summary>
    private async Task MoveAsync(
        SourceDatabase database,
        CandidateTable table,
        string[] from,
        string[] to,
        Reconciliation result,
        CancellationToken cancellationToken)
    {
        if (from.Length + to.Length == 0)
            return;
        var isWaiting = _busy.TryGetValue(table.Oid, out var busy) && busy.RetryAt > Environment.TickCount64;
        try
        {
            if (isWaiting || !await TryAlterAsync(database, table, from, to, cancellationToken))
            {
                result.Postponed.Add(table.Oid);
                return;
            }

            if (from.Length == 0)
                result.Added.Add(table.Oid);
            if (table.Filter is not null)
                _filtered.Add(table.Oid);
            _busy.Remove(table.Oid);
            _raced.Remove(table.Oid);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            if (from.SequenceEqual(to))
            {
                throw new CdcException(
                    CdcErrorKind.Configuration,
                    $"The filter of {table} cannot be set: {e.MessageText}. Let the role own the table, or use a sink's rules.",
                    e);
            }

            warnings.Once($"Cannot change how {table} is published: {e.MessageText}. The role must own the table.");
            result.Refused.Add(table.Oid);
        }
        catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e))
        {
            warnings.Once($"Cannot change how {table} is published: {e.MessageText}. It is tried again.");

            // Each try may hold up the table's writers, so the pause between tries grows.
            var backoff = busy.Backoff ?? new Backoff(TimeSpan.FromMilliseconds(500), TimeSpan.FromSeconds(15));
            _busy[table.Oid] = (backoff, Environment.TickCount64 + (long)backoff.Next().TotalMilliseconds);
            result.Postponed.Add(table.Oid);
        }
        catch (PostgresException e) when (IsLostRace(e))
        {
            // One such failure is an ordinary race. A second in a row points to a lasting cause, so the user is told.
            if (!_raced.Add(table.Oid))
            {
                warnings.Once(
                    $"Cannot change how {table} is published: {e.MessageText}. "
                    + "If an event trigger of yours fails, correct it. It is tried again.");
            }

            result.Postponed.Add(table.Oid);
        }
    }

    /// <summary>
    /// Alters the publications in one transaction. It rolls back and returns false if, since the table was listed, it has
    /// lost its name or the replica identity that it needs.
    /// </summary>
    private async Task<bool> TryAlterAsync(
        SourceDatabase database, CandidateTable table, string[] from, string[] to, CancellationToken cancellationToken)
    {
        // A transaction that wrote to the table before it was published, and commits after, would be missing from the
        // stream. The lock waits for such transactions; the timeout bounds how long new writers queue behind it. If a table
        // has many partitions, only its root is locked, and its backfill waits for transactions that write to them directly.
        var movesToCompanion = to.Length > 0 && to[0] == Companion && from.Length > 0;
        var publishesMore = to.Length > 0 && !movesToCompanion;
        var name = Sql.Identifier(table.Schema, table.Name);
        var lockTarget = table.LeafCount > PartitionTree.MostLocked ? table.OnlySql : name;
        var lockSql = publishesMore ? $"lock table {lockTarget} in share mode;" : "";
        var drops = from.Select(publication => $"alter publication {Sql.Identifier(publication)} drop table {table.OnlySql};");
        var adds = to.Select(publication =>
            $"alter publication {Sql.Identifier(publication)} add table {table.OnlySql}{table.Filter?.Sql};");
        var sql = SessionSettings.ForDdl(lockSql + string.Concat(drops) + string.Concat(adds));

        await using var connection = await database.OpenAsync(cancellationToken);
        if (from.SequenceEqual(to))
        {
            if (await RefilterAsync(connection, table, to[0], sql, cancellationToken))
                warnings.Logger.PublicationChanged(table.ToString(), "given a new filter in", to[0]);
            return true;
        }

        await connection.ExecuteAsync($"begin; set local lock_timeout = '250ms'; {sql}", cancellationToken);

        // Now that the table is locked, no DDL can come between these checks and the commit.
        var matches = await connection.QueryAsync("select where to_regclass($1)::oid = $2", [name, table.Oid], _ => 0, cancellationToken);
        var isSameTable = matches.Count == 1;
        var needsIdentity = to.Contains(source.Publication);
        var isRight = isSameTable && (!needsIdentity || await CandidateTable.HasIdentityAsync(connection, table.Oid, cancellationToken));
        await connection.ExecuteAsync(isRight ? "commit" : "rollback", cancellationToken);
        if (isRight)
        {
            var action = to.Length > 0 ? "added to" : "removed from";
            var publication = to.Length > 0 ? to[0] : from[0];
            warnings.Logger.PublicationChanged(table.ToString(), action, publication);
        }

        return isRight;
    }
}
