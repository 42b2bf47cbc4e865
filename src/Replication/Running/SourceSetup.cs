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

/// <summary>
/// Prepares the source on each connection. It creates what a first run needs, or checks that a later run can go on
/// without a gap.
/// </summary>
internal sealed class SourceSetup(
    SourceDatabase database, ReplicationClient client, PipelineOptions options, PipelineState state, SinkSet sinks,
    Publications publications, SlotOwner owner, WarningLog warnings)
{
    private readonly SourceOptions _source = options.Source;
    private readonly SavedState? _saved = state.LastSaved;

    /// <summary>Cancelling while the slot is being created leaves no slot behind.</summary>
    public async Task<PreparedSource> PrepareAsync(CancellationToken cancellationToken)
    {
        var server = await client.IdentifyAsync(cancellationToken);
        var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        if (_saved is not null)
            Continuity.CheckHistory(_saved.Source, sinks.Given, server, database.Server, slot);
        slot?.RequireUsableFrom(database.Server.Database);
        await owner.CheckAsync(cancellationToken);
        var holder = await SlotLock.TakeAsync(database, client, _source.Slot, state.Store, _saved?.Source.Sender, cancellationToken);
        if (holder is { } pid)
        {
            throw new SourceUnavailableException($"the slot \"{_source.Slot}\" is in use by the server process {pid}")
            {
                EndsByItself = true,
            };
        }

        slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        var published = await ProveContinuityAsync(slot, cancellationToken);
        await owner.ClaimAsync(server.SystemId, cancellationToken);
        if (!sinks.HasBegun)
        {
            await RefuseMistakesAsync(
                checksSource: published?.IsOwned != false, remembersNames: owner.Found?.Tables is not null, cancellationToken);
        }

        const string PublicationWait =
            "Creating the publication waits for a table's lock, or for a synchronous standby to confirm it. "
            + "With thousands of tables it also takes this long.";
        using (database.Waits.Begin(PublicationWait))
            published ??= await publications.CreateAsync(database, cancellationToken);

        await new DdlTrigger(database, _source).ApplyAsync(published, warnings.Logger, cancellationToken);
        CreatedSlot? created = null;
        if (slot is null)
        {
            await owner.MarkAsync(server.SystemId, owner.Found?.Epoch, cancellationToken);
            await publications.ReconcileAsync(database, published, scope: null, cancellationToken);
            if (_source.Snapshot == SnapshotMode.NewSlot)
                await state.SaveIdentityAsync(state.Identity with { HasCreatedSlot = true });
            created = await SlotCreator.CreateAsync(_source, database, client, warnings, cancellationToken);
        }

        var earlierEpoch = _saved?.Source.Epoch ?? owner.Found?.Epoch ?? 0;
        var epoch = created is not null ? SourceIdentity.NewEpoch() : earlierEpoch;
        var identity = SourceIdentity.Of(server, database.Server, published, client.Pid, epoch);
        var slotPosition = created?.Start ?? slot!.Confirmed;

        // The source remembers an earlier slot, a new one had to be made, and no operator has accepted the gap between them.
        var hasLostSlot = created is not null && owner.Found?.Epoch is not null && state.Identity.AcceptedGap is null;
        return new PreparedSource(identity, published, slotPosition, created, hasLostSlot)
        {
            OwesSnapshot = created is not null || (_saved is null && state.Identity.HasCreatedSlot),
        };
    }

    /// <summary>
    /// Checks that the slot and the publications can continue from the saved state. Returns the publications, or null on
    /// a first run that has none yet.
    /// </summary>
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

        var earliestNeeded = _saved.Checkpoints.Values.Min(checkpoint => checkpoint.Resume);
        Continuity.CheckSlot(_source.Slot, slot, earliestNeeded);
        var published = await publications.RequireAsync(database, _saved.Source.Publications, cancellationToken);
        var hasServerRestarted = _saved.Source.StartedAt != database.Server.StartedAt;
        if (hasServerRestarted)
        {
            var furthest = sinks.Given.MaxBy(bookmark => bookmark.CommitLsn)!;
            await HistoryProof.RequireAsync(database, _source, furthest, warnings.Logger, cancellationToken);
        }

        return published;
    }

    /// <summary>
    /// Checks the table patterns, the sinks' rules and the right to read the tables. This runs before anything is created
    /// on the server, so that a mistake leaves nothing behind.
    /// </summary>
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
        var taken = options.Documents.Where(document => options.Sinks.Any(sink => sink.ListsDocument(document.Name)));
        foreach (var document in taken.Where(document => state.Documents.Find(document.Name) is null))
            await DocumentCheck.PlanAsync(document, options.Sinks, database, captured, state.Catalog, cancellationToken);

        var particular = options.Sinks
            .Where(sink => sink.RequiresKey || sink.WhyRefused is not null || sink.Rules.Tables.Count > 0 || sink.RequireFit is not null)
            .ToList();
        if (particular.Count > 0)
        {
            await state.Catalog.LoadAsync(database, captured, cancellationToken);
            var tables = captured.ConvertAll(state.Catalog.Describe);
            particular.ForEach(sink => RuleCheck.Run(sink, _source, captured, state.Catalog, isFirstRun: _saved is null, warnings));
            particular.ForEach(sink => sink.RequireFit?.Invoke(tables.FindAll(sink.Lists), warnings));
            if (_saved is null && !remembersNames)
                particular.ForEach(sink => RuleCheck.WarnOfLookAlikes(sink, tables, warnings));
        }

        if (_saved is null && _source.Snapshot != SnapshotMode.Never)
        {
            var toCopy = captured.FindAll(table => options.SinksOf(table, state.Catalog).Any());
            foreach (var table in await ReadAccess.DoubtfulAsync(database, toCopy, cancellationToken))
                await ReadAccess.RequireAsync(database, table, where: null, cancellationToken);
        }
    }

    private CdcException SlotWithoutPublication() => new(
        CdcErrorKind.Configuration,
        $"The slot \"{_source.Slot}\" exists and the publication \"{_source.Publication}\" does not. "
        + "A publication created now could not decode what the slot holds. "
        + $"Set source.publication to the slot's publication, or drop the slot: SELECT pg_drop_replication_slot('{_source.Slot}');");
}
