using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>On each connection: creates what a first run needs, or checks that a later one can go on without a gap.</summary>
internal sealed class SourceSetup(
    SourceDatabase database, ReplicationClient client, PipelineOptions options, PipelineState state, SinkSet sinks,
    Publications publications, SlotOwner owner, WarningLog warnings)
{
    private readonly SourceOptions _source = options.Source;
    private readonly SavedState? _saved = state.LastSaved;

    /// <summary>Cancelling while the slot is created leaves none behind.</summary>
    public async Task<PreparedSource> PrepareAsync(CancellationToken cancellationToken)
    {
        var server = await client.IdentifyAsync(cancellationToken);
        var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        if (_saved is not null)
            Continuity.CheckHistory(_saved.Source, sinks.Given, server, database.Server, slot);
        slot?.RequireUsableFrom(database.Server.Database);
        await owner.CheckAsync(cancellationToken);
        if (await SlotLock.TakeAsync(database, client, _source.Slot, state.Store, _saved?.Source.Sender, cancellationToken) is { } pid)
            throw new SourceUnavailableException($"the slot \"{_source.Slot}\" is in use by the server process {pid}") { EndsByItself = true };

        slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        var published = await ProveContinuityAsync(slot, cancellationToken);
        await owner.ClaimAsync(server.SystemId, cancellationToken);
        if (!sinks.HasBegun)
            await RefuseMistakesAsync(checksSource: published?.IsOwned != false, remembersNames: owner.Found?.Tables is not null, cancellationToken);
        using (database.Waits.Begin("Creating the publication waits for a table's lock, or for a synchronous standby to confirm it. With thousands of tables it also takes this long."))
            published ??= await publications.CreateAsync(database, cancellationToken);

        await new DdlTrigger(database, _source).ApplyAsync(published, warnings.Logger, cancellationToken);
        CreatedSlot? created = null;
        if (slot is null)
        {
            await owner.MarkAsync(server.SystemId, owner.Found?.Epoch, cancellationToken);
            await publications.ReconcileAsync(database, published, scope: null, cancellationToken);
            created = await SlotCreator.CreateAsync(_source, database, client, warnings, cancellationToken);
        }

        var epoch = created is not null ? SourceIdentity.NewEpoch() : _saved?.Source.Epoch ?? owner.Found?.Epoch ?? 0;
        var hasLostSlot = created is not null && owner.Found?.Epoch is not null && state.Identity.AcceptedGap is null;
        return new PreparedSource(SourceIdentity.Of(server, database.Server, published, client.Pid, epoch), published, created?.Start ?? slot!.Confirmed, created, hasLostSlot);
    }

    /// <summary>Returns the publications. Null on a first run that has none.</summary>
    private async Task<PublicationSet?> ProveContinuityAsync(SlotInfo? slot, CancellationToken cancellationToken)
    {
        if (_saved is null)
        {
            var found = await publications.FindAsync(database, cancellationToken);
            if (slot is null)
                return found;
            Continuity.CheckSlot(_source.Slot, slot, needed: null);
            return found ?? throw SlotWithoutPublication();
        }

        Continuity.CheckSlot(_source.Slot, slot, _saved.Checkpoints.Values.Min(checkpoint => checkpoint.Resume));
        var published = await publications.RequireAsync(database, _saved.Source.Publications, cancellationToken);
        if (_saved.Source.StartedAt != database.Server.StartedAt)
            await HistoryProof.RequireAsync(database, _source, sinks.Given.MaxBy(bookmark => bookmark.CommitLsn)!, warnings.Logger, cancellationToken);
        return published;
    }

    /// <summary>It comes before anything is created on the server.</summary>
    private async Task RefuseMistakesAsync(bool checksSource, bool remembersNames, CancellationToken cancellationToken)
    {
        List<PublishedTable> captured;
        try
        {
            captured = await publications.CapturedAsync(database, cancellationToken);
        }
        catch (PostgresException e) when (_saved is not null && (ErrorPolicy.IsLockConflict(e) || ErrorPolicy.IsRaceWithDdl(e)))
        {
            // DDL on one table must not keep a stream that has run before from starting.
            return;
        }

        await PatternCheck.RunAsync(options, state.Backfills, warnings, database, captured, checksSource, cancellationToken);
        if (options.Sinks.Where(sink => sink.RequiresKey || sink.WhyRefused is not null || sink.Rules.Tables.Count > 0).ToList() is [_, ..] particular)
        {
            await state.Catalog.LoadAsync(database, captured, cancellationToken);
            var tables = captured.ConvertAll(state.Catalog.Describe);
            particular.ForEach(sink => RuleCheck.Run(sink, _source, captured, state.Catalog, isFirstRun: _saved is null, warnings));
            if (_saved is null && !remembersNames)
                particular.ForEach(sink => RuleCheck.WarnOfLookAlikes(sink, tables, warnings));
        }

        if (_saved is null && _source.Snapshot == SnapshotMode.Initial)
        {
            foreach (var table in await ReadAccess.DoubtfulAsync(database, captured.FindAll(table => options.SinksOf(table, state.Catalog).Any()), cancellationToken))
                await ReadAccess.RequireAsync(database, table, where: null, cancellationToken);
        }
    }

    private CdcException SlotWithoutPublication() => new(
        CdcErrorKind.Configuration,
        $"The slot \"{_source.Slot}\" exists and the publication \"{_source.Publication}\" does not. A publication created now could not decode what the slot holds. "
        + $"Set source.publication to the slot's publication, or drop the slot: SELECT pg_drop_replication_slot('{_source.Slot}');");
}
