using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication;

/// <summary>A source that is ready to stream.</summary>
/// <param name="Identity">Whose log it is.</param>
/// <param name="Publications">What to stream.</param>
/// <param name="SlotPosition">Where the slot stands.</param>
/// <param name="NewSlot">Set when the slot was created just now.</param>
internal sealed record PreparedSource(SourceIdentity Identity, PublicationSet Publications, Lsn SlotPosition, CreatedSlot? NewSlot);

/// <summary>On each connection: creates what a first run needs, or checks that a later one can go on without a gap.</summary>
internal sealed class SourceSetup(SourceOptions source, Publications publications, ILogger logger)
{
    private int? _formerSender;

    /// <param name="database">The server.</param>
    /// <param name="client">The connection that will stream.</param>
    /// <param name="state">What earlier runs saved.</param>
    /// <param name="furthest">How far this run has given changes to any sink.</param>
    /// <param name="cancellationToken">Cancelling while the slot is created leaves none behind.</param>
    public async Task<PreparedSource> PrepareAsync(SourceDatabase database, ReplicationClient client, SavedState? state, Lsn furthest, CancellationToken cancellationToken)
    {
        var server = await client.IdentifyAsync(cancellationToken);
        var slot = await SlotInfo.FindAsync(database, source.Slot, cancellationToken);
        var published = await publications.FindAsync(database, cancellationToken);
        if (state is not null)
            Continuity.CheckHistory(state.Source, Lsn.Max(furthest, state.Checkpoints.Values.Max(checkpoint => checkpoint.Last.Lsn)), server, database.Server);
        slot?.RequireUsableFrom(database.Server.Database);
        if (slot?.ActivePid is { } pid)
            throw await InUseAsync(database, pid, cancellationToken);
        _formerSender = client.Pid;

        CreatedSlot? created = null;
        if (state is not null || slot is not null)
        {
            slot = Continuity.CheckSlot(source.Slot, slot, state?.Checkpoints.Values.Min(checkpoint => checkpoint.Resume));
            published = state is not null ? Continuity.CheckPublications(source.Publication, state.Source.Publications, published) : published ?? throw SlotWithoutPublication();
        }

        if (published is null)
            published = await publications.CreateAsync(database, cancellationToken);
        else if (published.IsOwned && !database.Server.IsStandby)
            await publications.ReconcileAsync(database, cancellationToken);
        if (slot is null)
            created = await CreateSlotAsync(database, client, cancellationToken);

        var identity = new SourceIdentity(server.SystemId, server.Timeline, database.Server.Database, published.Oids);
        return new PreparedSource(identity, published, created?.Start ?? slot!.Confirmed, created);
    }

    private CdcException SlotWithoutPublication() => new(
        CdcErrorKind.Configuration,
        $"The slot \"{source.Slot}\" exists and the publication \"{source.Publication}\" does not. A publication created now could not decode what the slot holds. "
        + $"Set source.publication to the slot's publication, or drop the slot: SELECT pg_drop_replication_slot('{source.Slot}');");

    private async Task<SourceUnavailableException> InUseAsync(SourceDatabase database, int pid, CancellationToken cancellationToken)
    {
        // After a network failure the server may not know yet that this process's last connection is dead.
        if (pid == _formerSender)
        {
            await database.QueryAsync(
                "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and usename = session_user and backend_type = 'walsender'",
                [pid], _ => 0, cancellationToken);
        }

        return new SourceUnavailableException($"the slot \"{source.Slot}\" is in use by the server process {pid}") { IsExpected = pid == _formerSender, EndsByItself = true };
    }

    private async Task<CreatedSlot> CreateSlotAsync(SourceDatabase database, ReplicationClient client, CancellationToken cancellationToken)
    {
        var creating = client.CreateSlotAsync(source.Slot, temporary: false, cancellationToken);
        var reported = new HashSet<string>();
        while (await Task.WhenAny(creating, Task.Delay(TimeSpan.FromSeconds(1), CancellationToken.None)) != creating)
        {
            foreach (var transaction in (await BlockersAsync(database, client.Pid)).Where(reported.Add))
                logger.SlotWaits(source.Slot, transaction);
        }

        var created = await creating;
        logger.SlotCreated(source.Slot, created.Start);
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
