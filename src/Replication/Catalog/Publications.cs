using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// The publications that a slot streams. The service makes two: the configured one, and a companion that publishes
/// only inserts and truncates, for tables whose updates and deletes the server would refuse once they were published.
/// A comment marks them as the service's; any other publication is never altered.
/// </summary>
internal sealed class Publications(SourceOptions source, WarningLog warnings, TableCatalog? catalog = null)
{
    // Each table that is added is locked until its transaction ends, and the server has room for about 64 locks for each connection.
    private const int TablesPerTransaction = 50;

    private readonly WantedTables _wanted = new(source, warnings, catalog);
    private readonly PublicationEditor _editor = new(source, warnings);

    private string Companion => CompanionOf(source);

    public static string CompanionOf(SourceOptions source) => source.Publication + "_inserts";

    /// <summary>
    /// Looks the publications up. Returns null if the configured one does not exist, or if cdc made it and its companion
    /// is missing.
    /// </summary>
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
        if (SlotComment.SlotIn(main.Comment) is not { } slot)
            return new PublicationSet([main.Name], [main.Oid], IsOwned: false);
        if (found.Count != 2)
            return null;
        return new PublicationSet([main.Name, Companion], [main.Oid, found[1].Oid], IsOwned: slot == source.Slot);
    }

    /// <summary>Returns the publications, after checking that they are still those that the slot was read with.</summary>
    /// <exception cref="GapException">They were renamed, dropped or replaced, or <c>source.publication</c> names another.</exception>
    public async Task<PublicationSet> RequireAsync(SourceDatabase database, uint[] oids, CancellationToken cancellationToken)
    {
        if (await FindAsync(database, cancellationToken) is { } found && found.Oids.SequenceEqual(oids))
            return found;

        var names = await database.QueryAsync(
            "select pubname::text from pg_publication where oid = any ($1) order by 1", [oids], row => row.GetString(0), cancellationToken);

        // If they all still exist, the gap need not last: the stream shows whether a change was made while they had other names.
        if (names.Count == oids.Length)
        {
            var nameList = string.Join("\" and \"", names);
            throw new GapException(
                $"The slot was read with the publication \"{nameList}\", and source.publication is \"{source.Publication}\". "
                + "Undo the rename, or correct the setting.",
                isLasting: false);
        }

        throw new GapException(
            $"The publication \"{source.Publication}\", or its companion, was dropped or replaced, "
            + "so changes may not have been published.");
    }

    /// <summary>Lists the tables that are published, or that will be once the service has created or updated its publications.</summary>
    public async Task<List<PublishedTable>> CapturedAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        if (await FindAsync(database, cancellationToken) is { IsOwned: false } foreign)
            return await PublishedTableReader.ListAsync(database, foreign, cancellationToken);

        var candidates = await _wanted.CandidatesAsync(database, scope: null, cancellationToken);
        var logged = candidates.FindAll(table => table.IsLogged);
        return await PublishedTableReader.PreviewAsync(database, logged, source.PublishViaPartitionRoot, cancellationToken);
    }

    /// <summary>When one of the service's two publications is missing, drops the other, so that both can be created anew.</summary>
    public async Task DropIfIncompleteAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        if (await FindAsync(database, cancellationToken) is null)
            await DropAsync(database, cancellationToken);
    }

    /// <summary>Drops the publications that the service created for this slot, and returns their names.</summary>
    public async Task<List<string>> DropAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var made = await SlotComment.PublicationsAsync(database, source.Slot, cancellationToken);
        var own = made
            .ConvertAll(publication => publication.Name)
            .FindAll(name => name == source.Publication || name == Companion);
        await using var connection = await database.OpenAsync(cancellationToken);
        foreach (var name in own)
            await connection.ExecuteBrieflyAsync($"drop publication if exists {Sql.Identifier(name)};", "500ms", cancellationToken);
        return own;
    }

    /// <summary>
    /// Creates both publications with their tables. This must be done before the slot is created, since creating the slot
    /// then waits for the transactions that were open before the tables were published.
    /// </summary>
    public async Task<PublicationSet> CreateAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var tables = await _wanted.ListAsync(database, scope: null, cancellationToken);
        for (var i = 0; i < tables.Count; i++)
            tables[i] = await _wanted.WithFormerFilterAsync(database, tables[i], cancellationToken);
        tables.ForEach(table => table.RequireFilterFits());
        if (tables.Find(table => table.FilterHarm is not null) is { } harmed)
            throw Harm(harmed);

        var generatedOption = database.Server.Version >= 18 ? ", publish_generated_columns = stored" : "";
        var options = $"publish_via_partition_root = {source.PublishViaPartitionRoot}{generatedOption}";
        try
        {
            await using (var connection = await database.OpenAsync(cancellationToken))
            {
                var sql = Create(source.Publication, options) + Create(Companion, options + ", publish = 'insert, truncate'");
                await connection.ExecuteBrieflyAsync(sql, "5s", cancellationToken);
            }

            await FillAsync(database, tables, cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.InsufficientPrivilege
            or PostgresErrorCodes.ReadOnlySqlTransaction
            or PostgresErrorCodes.DuplicateObject)
        {
            var fix = e.SqlState == PostgresErrorCodes.DuplicateObject
                ? "Set source.publication to another name."
                : await PublicationRights.AdviceAsync(database, source, tables, mustCreate: true, cancellationToken);
            fix ??= "Make the database writable, or create the publication on the primary.";
            var quotedName = source.IsTemporary ? "" : $" \"{source.Publication}\"";
            throw new CdcException(CdcErrorKind.Failure, $"Cannot create the publication{quotedName}: {e.MessageText}. {fix}", e);
        }

        _editor.TrustFilters(tables.Select(table => table.Oid));
        warnings.Logger.PublicationCreated(source.Publication, tables.Count);
        return (await FindAsync(database, cancellationToken))!;

        string Create(string name, string with) =>
            $"create publication {Sql.Identifier(name)} with ({with});"
            + $"comment on publication {Sql.Identifier(name)} is {Sql.Literal(SlotComment.For(source.Slot))};";
    }

    /// <summary>
    /// Makes the service's publications match <c>source.tables</c>. If they are not the service's, or the server is a standby,
    /// it only reports how they differ. A null scope is all tables.
    /// </summary>
    public async Task<Reconciliation> ReconcileAsync(
        SourceDatabase database, PublicationSet publications, uint[]? scope, CancellationToken cancellationToken)
    {
        await RequireAsync(database, publications.Oids, cancellationToken);
        if (scope is null)
            await PublicationWarnings.OfOperationsAsync(database, publications, warnings, cancellationToken);
        if (!publications.IsOwned || database.Server.IsStandby)
        {
            await _wanted.ReportDifferenceAsync(database, publications, scope, cancellationToken);
            return new Reconciliation();
        }

        if (scope is null)
        {
            await PublicationEditor.PublishGeneratedColumnsAsync(database, publications, cancellationToken);
            await WarnOfOtherPartitionNamesAsync(database, publications, cancellationToken);
        }

        var wanted = await _wanted.ListAsync(database, scope, cancellationToken);
        return await _editor.ReconcileAsync(database, wanted, scope, cancellationToken);
    }

    /// <summary>The error for a filter that would make the application's updates and deletes of a table fail.</summary>
    public static CdcException Harm(CandidateTable table) => new(
        CdcErrorKind.Configuration,
        $"The filter of {table} would make the application's updates and deletes fail, since {table.FilterHarm}. "
        + "Correct source.filters, or use a sink's rules.");

    /// <summary>Altering the option would rename every partitioned table in the sinks, so that is left to the operator.</summary>
    private async Task WarnOfOtherPartitionNamesAsync(
        SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken)
    {
        var differing = await database.QueryAsync(
            "select pubname::text from pg_publication where oid = $1 and pubviaroot <> $2",
            [publications.Oids[0], source.PublishViaPartitionRoot],
            row => row.GetString(0),
            cancellationToken);
        if (differing is [var name])
        {
            warnings.Once($"source.publishViaPartitionRoot has no effect, since the publication \"{name}\" exists. "
                + "To apply it, run cdc teardown and start anew.");
        }
    }

    /// <summary>Adds the tables to the new publications, which are dropped again if the server refuses one.</summary>
    private async Task FillAsync(SourceDatabase database, List<CandidateTable> tables, CancellationToken cancellationToken)
    {
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            foreach (var members in tables.GroupBy(table => table.PublishesUpdates ? source.Publication : Companion))
            {
                var entries = members.Select(table => table.OnlySql + table.Filter?.Sql);
                foreach (var chunk in entries.Chunk(TablesPerTransaction))
                {
                    var sql = $"alter publication {Sql.Identifier(members.Key)} add table {string.Join(", ", chunk)};";
                    await connection.ExecuteBrieflyAsync(sql, "5s", cancellationToken);
                }
            }
        }
        catch (PostgresException)
        {
            await DropAsync(database, cancellationToken);
            throw;
        }
    }
}

/// <summary>The configured publication, followed by its companion if cdc made them.</summary>
/// <param name="Names">Their names, which START_REPLICATION is given.</param>
/// <param name="Oids">Their OIDs, which change when a publication is dropped and created again.</param>
/// <param name="IsOwned">Whether this service created them, and so may alter them.</param>
internal sealed record PublicationSet(string[] Names, uint[] Oids, bool IsOwned);
