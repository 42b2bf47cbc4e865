using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>What came of bringing the publications in step.</summary>
internal sealed class Reconciliation
{
    /// <summary>The tables that were not published before.</summary>
    public HashSet<uint> Added { get; } = [];

    /// <summary>The tables that were too busy to lock, or were altered meanwhile.</summary>
    public HashSet<uint> Postponed { get; } = [];

    /// <summary>The tables that the role may not publish.</summary>
    public HashSet<uint> Refused { get; } = [];
}

/// <summary>Adds tables to the service's own two publications, moves them between the two and takes them out, with only brief locks.</summary>
internal sealed class PublicationEditor(SourceOptions source, WarningLog warnings)
{
    // The tables whose filters in the publication have been found to be the configured ones, in this run.
    private readonly HashSet<uint> _filtered = [];
    private readonly HashSet<uint> _raced = [];
    private readonly Dictionary<uint, (Backoff Backoff, long RetryAt)> _busy = [];

    private string Companion => Publications.CompanionOf(source);

    /// <summary>A publication that came to 18 through an upgrade leaves generated columns out, and the server refuses updates whose identity has one.</summary>
    public static async Task PublishGeneratedColumnsAsync(SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken)
    {
        if (database.Server.Version < 18)
            return;
        await using var connection = await database.OpenAsync(cancellationToken);
        var names = await connection.QueryAsync(
            "select pubname::text from pg_publication where oid = any ($1) and pubgencols <> 's' and pg_has_role(pubowner, 'usage')", [publications.Oids], row => row.GetString(0), cancellationToken);
        foreach (var name in names)
            await connection.ExecuteBrieflyAsync($"alter publication {Sql.Identifier(name)} set (publish_generated_columns = stored);", "5s", cancellationToken);
    }

    /// <summary>These tables have just been given their configured filters.</summary>
    public void TrustFilters(IEnumerable<uint> tables) => _filtered.UnionWith(tables);

    /// <summary>Makes the publications have exactly the wanted ones of the tables in a scope. A null scope is all tables.</summary>
    public async Task<Reconciliation> ReconcileAsync(SourceDatabase database, List<CandidateTable> wanted, uint[]? scope, CancellationToken cancellationToken)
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
            if (table.Filter is not null && !_filtered.Contains(table.Oid) && target.SequenceEqual(sources))
                await MoveAsync(database, table, target, target, result, cancellationToken);
            else
                await MoveAsync(database, table, [.. sources.Except(target)], [.. target.Except(sources)], result, cancellationToken);
        }

        foreach (var unwanted in publishedIn.ExceptBy(wanted.Select(table => table.Oid), same => same.Key))
            await MoveAsync(database, unwanted.First().Table, [.. unwanted.Select(member => member.Publication)], [], result, cancellationToken);
        return result;
    }

    /// <summary>The server keeps a filter in a form of its own, so it is set anew, and that is undone if nothing changed.</summary>
    private static async Task<bool> RefilterAsync(NpgsqlConnection connection, CandidateTable table, string publication, string sql, CancellationToken cancellationToken)
    {
        await connection.ExecuteAsync("begin; set local lock_timeout = '250ms'", cancellationToken);
        var before = await FilterAsync();
        await connection.ExecuteAsync(sql, cancellationToken);
        var differs = await FilterAsync() != before;
        await connection.ExecuteAsync(differs ? "commit" : "rollback", cancellationToken);
        return differs;

        async Task<string?> FilterAsync() => (await connection.QueryAsync(
            "select format('%s %s', prattrs, pg_get_expr(prqual, prrelid)) from pg_publication_rel r join pg_publication p on p.oid = prpubid where pubname = $1 and prrelid = $2",
            [publication, table.Oid], row => row.GetString(0), cancellationToken)).SingleOrDefault();
    }

    /// <summary>
    /// A harmful filter that is new is refused. One that DDL has made harmful is hurting the application now, so the table
    /// is moved to the companion. A filter that is no longer listed stays, since a rename must not lift it.
    /// </summary>
    private async Task<CandidateTable> WithFilterInForceAsync(SourceDatabase database, CandidateTable table, PublicationMember? current, CancellationToken cancellationToken)
    {
        // The server keeps a filter through a column's rename. At a start, a misfit may as well be a typing error in a stricter filter.
        if (current?.Filter is null || !_filtered.Contains(table.Oid))
            table.RequireFilterFits();
        if (table.Filter is null && current?.Filter is { } unlisted)
        {
            warnings.Once(table.FilterMisfit is { } misfit
                ? $"{table} keeps the filter that it has, until the next start. {misfit}"
                : $"{table} keeps a filter that source.filters does not list. To lift it, list the table there with neither where nor columns.");
            _filtered.Add(table.Oid);
            table = table with { Filter = unlisted, FilterHarm = await unlisted.HarmAsync(database, table, cancellationToken) };
        }

        if (table.FilterHarm is null)
            return table;
        if (current is not null && !_filtered.Contains(table.Oid) && (current.Filter is null || await current.Filter.HarmAsync(database, table, cancellationToken) is null))
            throw Publications.Harm(table);
        warnings.Once($"Only the inserts of {table} are captured, since {table.FilterHarm}. Correct source.filters.");
        return table;
    }

    private async Task MoveAsync(SourceDatabase database, CandidateTable table, string[] from, string[] to, Reconciliation result, CancellationToken cancellationToken)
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
                throw new CdcException(CdcErrorKind.Configuration, $"The filter of {table} cannot be set: {e.MessageText}. Let the role own the table, or use a sink's rules.", e);
            warnings.Once($"Cannot change how {table} is published: {e.MessageText}. The role must own the table.");
            result.Refused.Add(table.Oid);
        }
        catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e))
        {
            warnings.Once($"Cannot change how {table} is published: {e.MessageText}. It is tried again.");

            // Each try may hold the table's writers up, so the tries get rarer.
            var backoff = busy.Backoff ?? new Backoff(TimeSpan.FromMilliseconds(500), TimeSpan.FromSeconds(15));
            _busy[table.Oid] = (backoff, Environment.TickCount64 + (long)backoff.Next().TotalMilliseconds);
            result.Postponed.Add(table.Oid);
        }
        catch (PostgresException e) when (ErrorPolicy.IsRaceWithDdl(e) || e.SqlState is PostgresErrorCodes.DuplicateObject or PostgresErrorCodes.UndefinedObject
            or PostgresErrorCodes.UniqueViolation or PostgresErrorCodes.InvalidParameterValue or PostgresErrorCodes.WrongObjectType)
        {
            // The application's DDL, or the event trigger, came first. A second time in a row it is more than a race.
            if (!_raced.Add(table.Oid))
                warnings.Once($"Cannot change how {table} is published: {e.MessageText}. If an event trigger of yours fails, correct it. It is tried again.");
            result.Postponed.Add(table.Oid);
        }
    }

    /// <summary>False if the table is no longer what it was listed as.</summary>
    private async Task<bool> TryAlterAsync(SourceDatabase database, CandidateTable table, string[] from, string[] to, CancellationToken cancellationToken)
    {
        // A transaction that wrote to the table before it was published, and commits after, would be missing from the
        // stream. The lock waits for such transactions; the timeout bounds how long new writers queue behind it. Of a
        // table with many partitions only the root is locked, and its backfill waits for those who write to them directly.
        var publishesMore = to.Length > 0 && !(to[0] == Companion && from.Length > 0);
        var name = Sql.Identifier(table.Schema, table.Name);
        var sql = (publishesMore ? $"lock table {(table.LeafCount > PartitionTree.MostLocked ? table.OnlySql : name)} in share mode;" : "")
            + string.Concat(from.Select(publication => $"alter publication {Sql.Identifier(publication)} drop table {table.OnlySql};"))
            + string.Concat(to.Select(publication => $"alter publication {Sql.Identifier(publication)} add table {table.OnlySql}{table.Filter?.Sql};"));
        sql = SessionSettings.ForDdl(sql);
        await using var connection = await database.OpenAsync(cancellationToken);
        if (from.SequenceEqual(to))
        {
            if (await RefilterAsync(connection, table, to[0], sql, cancellationToken))
                warnings.Logger.PublicationChanged(table.ToString(), "given a new filter in", to[0]);
            return true;
        }

        // Now that the table is locked, no DDL can come between this check and the commit.
        await connection.ExecuteAsync($"begin; set local lock_timeout = '250ms'; {sql}", cancellationToken);
        var isSameTable = await connection.QueryAsync("select where to_regclass($1)::oid = $2", [name, table.Oid], _ => 0, cancellationToken) is [_];
        var isRight = isSameTable && (!to.Contains(source.Publication) || await CandidateTable.HasIdentityAsync(connection, table.Oid, cancellationToken));
        await connection.ExecuteAsync(isRight ? "commit" : "rollback", cancellationToken);
        if (isRight)
            warnings.Logger.PublicationChanged(table.ToString(), to.Length > 0 ? "added to" : "removed from", to.Concat(from).First());
        return isRight;
    }
}
