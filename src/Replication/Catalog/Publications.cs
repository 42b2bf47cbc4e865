using Npgsql;

namespace CdcService.Replication;

/// <summary>
/// The publications that a slot streams. The service makes two: the configured one, and a companion that publishes
/// only inserts and truncates, for tables whose updates and deletes the server would refuse once they were published.
/// A comment marks them as the service's; any other publication is never altered.
/// </summary>
internal sealed class Publications(SourceOptions source, Notices notices, TableCatalog? catalog = null)
{
    public const int LongestName = 63 - 8;

    private readonly WantedTables _wanted = new(source, notices, catalog);

    // The tables whose filters in the publication have been found to be the configured ones, in this run.
    private readonly HashSet<uint> _filtered = [];
    private readonly Dictionary<uint, (Backoff Backoff, long RetryAt)> _busy = [];

    private string Companion => source.Publication + "_inserts";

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
        if (SourceMarks.SlotIn(main.Comment) is not { } slot)
            return new PublicationSet([main.Name], [main.Oid], IsOwned: false);
        return found.Count == 2 ? new PublicationSet([main.Name, Companion], [main.Oid, found[1].Oid], IsOwned: slot == source.Slot) : null;
    }

    /// <summary>The publications, if they are still those that the slot was read with.</summary>
    /// <exception cref="GapException">They are not.</exception>
    public async Task<PublicationSet> RequireAsync(SourceDatabase database, uint[] oids, CancellationToken cancellationToken)
    {
        if (await FindAsync(database, cancellationToken) is { } found && found.Oids.SequenceEqual(oids))
            return found;

        // If they still exist, the stream shows whether a change was made while they had other names.
        var names = await database.QueryAsync("select pubname::text from pg_publication where oid = any ($1) order by 1", [oids], row => row.GetString(0), cancellationToken);
        throw names.Count == oids.Length
            ? new GapException($"The slot was read with the publication \"{string.Join("\" and \"", names)}\", and source.publication is \"{source.Publication}\". Undo the rename, or correct the setting.", isLasting: false)
            : new GapException($"The publication \"{source.Publication}\", or its companion, was dropped or replaced, so changes may not have been published.");
    }

    /// <summary>The tables that are published, or will be once the service has had its turn.</summary>
    public async Task<List<PublishedTable>> CapturedAsync(SourceDatabase database, CancellationToken cancellationToken) =>
        await FindAsync(database, cancellationToken) is { IsOwned: false } foreign
            ? await PublishedTable.ListAsync(database, foreign, cancellationToken)
            : await PublishedTable.PreviewAsync(database, (await _wanted.CandidatesAsync(database, cancellationToken)).FindAll(table => table.IsLogged), cancellationToken);

    /// <summary>When one of the service's two is missing, drops the other, so that both can be created anew.</summary>
    public async Task DropIfIncompleteAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        if (await FindAsync(database, cancellationToken) is null)
            await DropAsync(database, cancellationToken);
    }

    /// <summary>Drops those that the service created for this slot, and returns their names.</summary>
    public async Task<List<string>> DropAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var made = await new SourceMarks(database, source).PublicationsAsync(cancellationToken);
        var own = made.ConvertAll(publication => publication.Name).FindAll(name => name == source.Publication || name == Companion);
        await using var connection = await database.OpenAsync(cancellationToken);
        foreach (var name in own)
            await connection.ExecuteAsync($"drop publication if exists {Sql.Identifier(name)}", cancellationToken);
        return own;
    }

    /// <summary>Creates both with their tables. It must come before the slot, whose creation then waits for open transactions.</summary>
    public async Task<PublicationSet> CreateAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var tables = await _wanted.ListAsync(database, cancellationToken);
        for (var i = 0; i < tables.Count; i++)
            tables[i] = await _wanted.WithFormerFilterAsync(database, tables[i], cancellationToken);
        if (tables.Find(table => table.FilterHarm is not null) is { } harmed)
            throw Harm(harmed);
        var options = "publish_via_partition_root = true" + (database.Server.Version >= 18 ? ", publish_generated_columns = stored" : "");
        await using var connection = await database.OpenAsync(cancellationToken);
        try
        {
            await connection.ExecuteBrieflyAsync(
                Create(source.Publication, tables.Where(table => table.PublishesUpdates), options)
                + Create(Companion, tables.Where(table => !table.PublishesUpdates), options + ", publish = 'insert, truncate'"),
                "5s",
                cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.InsufficientPrivilege or PostgresErrorCodes.ReadOnlySqlTransaction or PostgresErrorCodes.DuplicateObject)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"Cannot create the publication \"{source.Publication}\": {e.MessageText}. " + (e.SqlState == PostgresErrorCodes.DuplicateObject
                    ? "Set source.publication to another name."
                    : $"The role needs CREATE on the database and must own the tables. Or have their owner run, on the primary, CREATE PUBLICATION {Sql.Identifier(source.Publication)} FOR TABLE …;"),
                e);
        }

        _filtered.UnionWith(tables.Select(table => table.Oid));
        notices.Logger.PublicationCreated(source.Publication, tables.Count);
        return (await FindAsync(database, cancellationToken))!;

        string Create(string name, IEnumerable<CandidateTable> members, string with) =>
            $"create publication {Sql.Identifier(name)} {(members.Any() ? "for table " + string.Join(", ", members.Select(table => table.OnlySql + table.Filter?.Sql)) : "")} with ({with});"
            + $"comment on publication {Sql.Identifier(name)} is {Sql.Literal(SourceMarks.CommentFor(source.Slot))};";
    }

    /// <summary>
    /// Makes the service's publications match <c>source.tables</c>, or reports how others differ from it. False when a
    /// table was too busy to lock, and is left for the next call.
    /// </summary>
    public async Task<bool> ReconcileAsync(SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken)
    {
        await RequireAsync(database, publications.Oids, cancellationToken);
        if (!publications.IsOwned || database.Server.IsStandby)
        {
            await _wanted.ReportDifferenceAsync(database, publications, cancellationToken);
            return true;
        }

        var wanted = (await _wanted.ListAsync(database, cancellationToken)).ToDictionary(table => table.Oid);
        var members = await PublicationMember.ListAsync(database, [source.Publication, Companion], cancellationToken);
        var publishedIn = members.ToLookup(member => member.Table.Oid);
        var isInStep = true;
        foreach (var listed in wanted.Values.Concat(members.Select(member => member.Table)).DistinctBy(table => table.Oid))
        {
            var current = publishedIn[listed.Oid].FirstOrDefault();
            var table = wanted.ContainsKey(listed.Oid) ? await WithFilterInForceAsync(database, listed, current, cancellationToken) : listed;
            string[] targets = !wanted.ContainsKey(table.Oid) ? [] : [table.PublishesUpdates ? source.Publication : Companion];
            var sources = publishedIn[table.Oid].Select(member => member.Publication).ToList();
            if (table.Filter is not null && !_filtered.Contains(table.Oid) && targets.SequenceEqual(sources))
                isInStep &= await MoveAsync(database, table, targets, targets, cancellationToken);
            else
                isInStep &= await MoveAsync(database, table, [.. sources.Except(targets)], [.. targets.Except(sources)], cancellationToken);
        }

        return isInStep;
    }

    public static CdcException Harm(CandidateTable table) =>
        new(CdcErrorKind.Configuration, $"The filter of {table} would make the application's updates and deletes fail, since {table.FilterHarm}. Correct source.filters, or use a sink's rules.");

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
        if (table.Filter is null && current?.Filter is { } unlisted)
        {
            notices.Once($"{table} keeps a filter that source.filters does not list. To lift it, list the table there with neither where nor columns.");
            _filtered.Add(table.Oid);
            table = table with { Filter = unlisted, FilterHarm = await unlisted.HarmAsync(database, table, cancellationToken) };
        }

        if (table.FilterHarm is null)
            return table;
        if (current is not null && !_filtered.Contains(table.Oid) && (current.Filter is null || await current.Filter.HarmAsync(database, table, cancellationToken) is null))
            throw Harm(table);
        notices.Once($"Only the inserts of {table} are captured, since {table.FilterHarm}. Correct source.filters.");
        return table;
    }

    private async Task<bool> MoveAsync(SourceDatabase database, CandidateTable table, string[] from, string[] to, CancellationToken cancellationToken)
    {
        if (from.Length + to.Length == 0)
            return true;
        if (_busy.TryGetValue(table.Oid, out var busy) && busy.RetryAt > Environment.TickCount64)
            return false;

        // A transaction that wrote to the table before it was published, and commits after, would be missing from the
        // stream. The lock waits for such transactions; the timeout bounds how long new writers queue behind it.
        var sql = (to.Length > 0 && !(to[0] == Companion && from.Length > 0) ? $"lock table {Sql.Identifier(table.Schema, table.Name)} in share mode;" : "")
            + string.Concat(from.Select(name => $"alter publication {Sql.Identifier(name)} drop table {table.OnlySql};"))
            + string.Concat(to.Select(name => $"alter publication {Sql.Identifier(name)} add table {table.OnlySql}{table.Filter?.Sql};"));
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            if (!from.SequenceEqual(to))
            {
                await connection.ExecuteBrieflyAsync(sql, "250ms", cancellationToken);
                notices.Logger.PublicationChanged(table.ToString(), to.Length > 0 ? "added to" : "removed from", to.Concat(from).First());
            }
            else if (await RefilterAsync(connection, table, to[0], sql, cancellationToken))
            {
                notices.Logger.PublicationChanged(table.ToString(), "given a new filter in", to[0]);
            }

            _filtered.Add(table.Oid);
            _busy.Remove(table.Oid);
            return true;
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.LockNotAvailable or PostgresErrorCodes.DeadlockDetected
            or PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InsufficientPrivilege)
        {
            if (e.SqlState == PostgresErrorCodes.InsufficientPrivilege && from.SequenceEqual(to))
                throw new CdcException(CdcErrorKind.Configuration, $"The filter of {table} cannot be set: {e.MessageText}. Let the role own the table, or use a sink's rules.", e);
            var fix = e.SqlState == PostgresErrorCodes.InsufficientPrivilege ? "The role must own the table." : "It is tried again.";
            notices.Once($"Cannot change how {table} is published: {e.MessageText}. {fix}");
            if (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
                return true;

            // Each try may hold the table's writers up, so the tries get rarer.
            var backoff = busy.Backoff ?? new Backoff(TimeSpan.FromMilliseconds(500), TimeSpan.FromSeconds(15));
            _busy[table.Oid] = (backoff, Environment.TickCount64 + (long)backoff.Next().TotalMilliseconds);
            return false;
        }
    }
}

/// <param name="Names">What START_REPLICATION is given.</param>
/// <param name="Oids">They change when a publication is dropped and created again.</param>
/// <param name="IsOwned">Whether this service created them, and so may alter them.</param>
internal sealed record PublicationSet(string[] Names, uint[] Oids, bool IsOwned);
