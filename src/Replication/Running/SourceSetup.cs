using Npgsql;

namespace CdcService.Replication;

/// <summary>A source that is ready to stream.</summary>
/// <param name="Identity">Whose log it is.</param>
/// <param name="Publications">What to stream.</param>
/// <param name="SlotPosition">Where the slot stands.</param>
/// <param name="NewSlot">Set when the slot was created just now.</param>
internal sealed record PreparedSource(SourceIdentity Identity, PublicationSet Publications, Lsn SlotPosition, CreatedSlot? NewSlot);

/// <summary>On each connection: creates what a first run needs, or checks that a later one can go on without a gap.</summary>
internal sealed class SourceSetup(RunContext run, SourceDatabase database, ReplicationClient client)
{
    private readonly SourceOptions _source = run.Options.Source;
    private readonly SavedState? _state = run.Checkpointer.State;

    /// <summary>Cancelling while the slot is created leaves none behind.</summary>
    public async Task<PreparedSource> PrepareAsync(CancellationToken cancellationToken)
    {
        var server = await client.IdentifyAsync(cancellationToken);
        var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        var published = await run.Publications.FindAsync(database, cancellationToken);
        if (_state is not null)
            Continuity.CheckHistory(_state.Source, Lsn.Max(run.Sinks.Furthest, _state.Checkpoints.Values.Max(checkpoint => checkpoint.Last.Lsn)), server, database.Server, slot);
        slot?.RequireUsableFrom(database.Server.Database);
        if (slot?.ActivePid is { } pid)
            throw await InUseAsync(pid, cancellationToken);
        if (_state is not null || slot is not null)
        {
            slot = Continuity.CheckSlot(_source.Slot, slot, _state?.Checkpoints.Values.Min(checkpoint => checkpoint.Resume));
            published = _state is not null ? Continuity.CheckPublications(_source.Publication, _state.Source.Publications, published) : published ?? throw SlotWithoutPublication();
        }

        if (!run.Sinks.HasBegun)
            await RefuseMistakesAsync(checksSource: published?.IsOwned != false, cancellationToken);
        published ??= await run.Publications.CreateAsync(database, cancellationToken);
        CreatedSlot? created = null;
        if (slot is null)
        {
            await run.Publications.ReconcileAsync(database, published, cancellationToken);
            created = await CreateSlotAsync(cancellationToken);
        }

        var epoch = created is null ? _state?.Source.Epoch ?? 0 : DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();
        var identity = new SourceIdentity(server.SystemId, server.Timeline, database.Server.Database, published.Oids, database.Server.IsStandby, client.Pid, epoch);
        return new PreparedSource(identity, published, created?.Start ?? slot!.Confirmed, created);
    }

    /// <summary>It comes before anything is created on the server.</summary>
    private async Task RefuseMistakesAsync(bool checksSource, CancellationToken cancellationToken)
    {
        List<PublishedTable> captured;
        try
        {
            captured = await run.Publications.CapturedAsync(database, cancellationToken);
        }
        catch (PostgresException e) when (_state is not null && (ErrorPolicy.IsLockConflict(e) || ErrorPolicy.IsRaceWithDdl(e)))
        {
            // DDL on one table must not keep a stream that has run before from starting.
            return;
        }

        await PatternCheck.RunAsync(run.Options, run.Checkpointer.Book, run.Notices, database, captured, checksSource, cancellationToken);
        foreach (var table in captured.Where(table => _state is null && _source.Snapshot == SnapshotMode.Initial && run.SinksOf(table).Any()))
            await ReadAccess.RequireAsync(database, table, where: null, cancellationToken);
        if (run.Options.Sinks.Where(sink => sink.RequiresKey || sink.Rules.Tables.Count > 0).ToList() is [_, ..] particular)
        {
            await run.Checkpointer.Catalog.LoadAsync(database, captured, cancellationToken);
            particular.ForEach(sink => RuleCheck.Run(sink, captured.Select(run.Checkpointer.Catalog.Describe), run.Notices));
        }
    }

    private CdcException SlotWithoutPublication() => new(
        CdcErrorKind.Configuration,
        $"The slot \"{_source.Slot}\" exists and the publication \"{_source.Publication}\" does not. A publication created now could not decode what the slot holds. "
        + $"Set source.publication to the slot's publication, or drop the slot: SELECT pg_drop_replication_slot('{_source.Slot}');");

    private async Task<SourceUnavailableException> InUseAsync(int pid, CancellationToken cancellationToken)
    {
        // The server may not know yet that the last connection, of this process or of the one it took over from, is dead.
        var isOurs = pid == _state?.Source.Sender;
        if (isOurs)
        {
            await database.QueryAsync(
                "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and usename = session_user and backend_type = 'walsender'",
                [pid], _ => 0, cancellationToken);
        }

        return new SourceUnavailableException($"the slot \"{_source.Slot}\" is in use by the server process {pid}") { IsExpected = isOurs, EndsByItself = true };
    }

    private async Task<CreatedSlot> CreateSlotAsync(CancellationToken cancellationToken)
    {
        var creating = client.CreateSlotAsync(_source.Slot, _source.IsTemporary, failover: _source is { Failover: true, IsTemporary: false } && database.Server is { Version: >= 17, IsStandby: false }, cancellationToken);
        var reported = new HashSet<string>();
        while (await Task.WhenAny(creating, Task.Delay(TimeSpan.FromSeconds(1), CancellationToken.None)) != creating)
        {
            if (database.Server.IsStandby)
                run.Notices.Once("Creating a slot on a standby waits for the primary to log its running transactions. To hasten it, run SELECT pg_log_standby_snapshot(); there.");
            foreach (var transaction in (await BlockersAsync(database, client.Pid)).Where(reported.Add))
                run.Logger.SlotWaits(_source.Slot, transaction);
        }

        var created = await creating;
        run.Logger.SlotCreated(_source.Slot, created.Start);
        return created;
    }

    private static async Task<List<string>> BlockersAsync(SourceDatabase database, int pid)
    {
        try
        {
            return await database.QueryAsync(
                """
                select format('xid %s', l.transactionid) || coalesce(
                    (select format(' of process %s, user %s, application "%s"', pid, usename, application_name) || coalesce(', open since ' || xact_start, '')
                     from pg_stat_activity where backend_xid = l.transactionid limit 1),
                    (select format(', prepared as %L', gid) from pg_prepared_xacts where transaction = l.transactionid), '')
                from pg_locks l where l.pid = $1 and l.locktype = 'transactionid' and not l.granted
                """,
                [pid], row => row.GetString(0), CancellationToken.None);
        }
        catch (NpgsqlException)
        {
            // The slot's own connection decides the outcome.
            return [];
        }
    }
}
