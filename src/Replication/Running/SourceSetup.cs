using Npgsql;

namespace CdcService.Replication;

/// <summary>A source that is ready to stream.</summary>
/// <param name="Identity">Whose log it is.</param>
/// <param name="Publications">What to stream.</param>
/// <param name="SlotPosition">Where the slot stands.</param>
/// <param name="NewSlot">Set when the slot was created just now.</param>
/// <param name="HasLostSlot">The pipeline has run before, and both its state and its slot are gone.</param>
internal sealed record PreparedSource(SourceIdentity Identity, PublicationSet Publications, Lsn SlotPosition, CreatedSlot? NewSlot, bool HasLostSlot);

/// <summary>On each connection: creates what a first run needs, or checks that a later one can go on without a gap.</summary>
internal sealed class SourceSetup(RunContext run, SourceDatabase database, ReplicationClient client, SlotOwner owner)
{
    private readonly SourceOptions _source = run.Options.Source;
    private readonly SavedState? _state = run.Checkpointer.State;

    /// <summary>Cancelling while the slot is created leaves none behind.</summary>
    public async Task<PreparedSource> PrepareAsync(CancellationToken cancellationToken)
    {
        var server = await client.IdentifyAsync(cancellationToken);
        var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        if (_state is not null)
            Continuity.CheckHistory(_state.Source, run.Sinks.Given, server, database.Server, slot);
        slot?.RequireUsableFrom(database.Server.Database);
        await owner.CheckAsync(cancellationToken);
        if (await SlotLock.TakeAsync(database, client, _source.Slot, run.Checkpointer.Store, _state?.Source.Sender, cancellationToken) is { } pid)
            throw new SourceUnavailableException($"the slot \"{_source.Slot}\" is in use by the server process {pid}") { EndsByItself = true };

        slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        var published = await ProveContinuityAsync(slot, cancellationToken);
        await owner.ClaimAsync(server.SystemId, cancellationToken);
        if (!run.Sinks.HasBegun)
            await RefuseMistakesAsync(checksSource: published?.IsOwned != false, remembersNames: owner.Found?.Tables is not null, cancellationToken);
        using (database.Waits.Begin("Creating the publication waits for a table's lock, or for a synchronous standby to confirm it. With thousands of tables it also takes this long."))
            published ??= await run.Publications.CreateAsync(database, cancellationToken);

        await new DdlTrigger(database, _source).ApplyAsync(published, run.Logger, cancellationToken);
        CreatedSlot? created = null;
        if (slot is null)
        {
            await owner.MarkAsync(server.SystemId, owner.Found?.Epoch, cancellationToken);
            await run.Publications.ReconcileAsync(database, published, scope: null, cancellationToken);
            created = await SlotCreator.CreateAsync(_source, database, client, run.Warnings, cancellationToken);
        }

        var epoch = created is not null ? SourceIdentity.NewEpoch() : _state?.Source.Epoch ?? owner.Found?.Epoch ?? 0;
        var hasLostSlot = created is not null && owner.Found?.Epoch is not null && run.Checkpointer.Identity.AcceptedGap is null;
        return new PreparedSource(SourceIdentity.Of(server, database.Server, published, client.Pid, epoch), published, created?.Start ?? slot!.Confirmed, created, hasLostSlot);
    }

    /// <summary>Returns the publications. Null on a first run that has none.</summary>
    private async Task<PublicationSet?> ProveContinuityAsync(SlotInfo? slot, CancellationToken cancellationToken)
    {
        if (_state is null)
        {
            var found = await run.Publications.FindAsync(database, cancellationToken);
            if (slot is null)
                return found;
            Continuity.CheckSlot(_source.Slot, slot, needed: null);
            return found ?? throw SlotWithoutPublication();
        }

        Continuity.CheckSlot(_source.Slot, slot, _state.Checkpoints.Values.Min(checkpoint => checkpoint.Resume));
        var published = await run.Publications.RequireAsync(database, _state.Source.Publications, cancellationToken);
        if (_state.Source.StartedAt != database.Server.StartedAt)
            await HistoryProof.RequireAsync(database, _source, run.Sinks.Given.MaxBy(bookmark => bookmark.CommitLsn)!, run.Logger, cancellationToken);
        return published;
    }

    /// <summary>It comes before anything is created on the server.</summary>
    private async Task RefuseMistakesAsync(bool checksSource, bool remembersNames, CancellationToken cancellationToken)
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

        await PatternCheck.RunAsync(run.Options, run.Checkpointer.Backfills, run.Warnings, database, captured, checksSource, cancellationToken);
        if (run.Options.Sinks.Where(sink => sink.RequiresKey || sink.WhyRefused is not null || sink.Rules.Tables.Count > 0).ToList() is [_, ..] particular)
        {
            await run.Checkpointer.Catalog.LoadAsync(database, captured, cancellationToken);
            var tables = captured.ConvertAll(run.Checkpointer.Catalog.Describe);
            particular.ForEach(sink => RuleCheck.Run(sink, _source, captured, run.Checkpointer.Catalog, isFirstRun: _state is null, run.Warnings));
            if (_state is null && !remembersNames)
                particular.ForEach(sink => RuleCheck.WarnOfLookAlikes(sink, tables, run.Warnings));
        }

        if (_state is null && _source.Snapshot == SnapshotMode.Initial)
        {
            foreach (var table in await ReadAccess.DoubtfulAsync(database, captured.FindAll(table => run.SinksOf(table).Any()), cancellationToken))
                await ReadAccess.RequireAsync(database, table, where: null, cancellationToken);
        }
    }

    private CdcException SlotWithoutPublication() => new(
        CdcErrorKind.Configuration,
        $"The slot \"{_source.Slot}\" exists and the publication \"{_source.Publication}\" does not. A publication created now could not decode what the slot holds. "
        + $"Set source.publication to the slot's publication, or drop the slot: SELECT pg_drop_replication_slot('{_source.Slot}');");
}
