using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.Primitives;
using CdcService.Replication.Running;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>The commands that drop a pipeline's slot: the two ways out of a gap, and the way out altogether.</summary>
internal sealed class StartOver
{
    private readonly PipelineOptions _options;
    private readonly PipelineState _state;
    private readonly Checkpointer _checkpointer;
    private readonly SourceDatabase _database;
    private readonly ReplicationClient _client;
    private readonly ServerIdentity _server;
    private readonly WarningLog _warnings;
    private readonly SlotOwner _owner;
    private readonly Publications _publications;

    private StartOver(PipelineOptions options, PipelineState state, SourceDatabase database, ReplicationClient client, ServerIdentity server, ILogger logger)
    {
        _options = options;
        _state = state;
        _checkpointer = new Checkpointer(state);
        _warnings = new WarningLog(logger);
        (_database, _client, _server) = (database, client, server);
        _owner = new SlotOwner(options, state, database, _warnings);
        _publications = new Publications(options.Source, _warnings, state.Catalog);
    }

    private SourceOptions Source => _options.Source;

    /// <summary>Forgets the position, so that the next run makes a new slot, empties the sinks and takes a new snapshot.</summary>
    public static Task ResetAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken) =>
        RunAsync(options, logger, (command, token) => command.ResetAsync(token), cancellationToken);

    /// <summary>Makes a new slot now, and leaves it to the next run to bring each sink level. Returns whether an upgrade's slot was kept instead.</summary>
    public static async Task<bool> ResyncAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        var isKept = false;
        await RunAsync(options, logger, async (command, token) => isKept = await command.ResyncAsync(token), cancellationToken);
        return isKept;
    }

    /// <summary>Removes the slot, the state and the service's own publications, and returns the names of those.</summary>
    public static async Task<List<string>> TearDownAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        List<string> dropped = [];
        await RunAsync(options, logger, async (command, token) => dropped = await command.TearDownAsync(token), cancellationToken);
        return dropped;
    }

    /// <summary>Runs a command once the state and the slot are shown to be this pipeline's, and in nobody's use.</summary>
    private static async Task RunAsync(PipelineOptions options, ILogger logger, Func<StartOver, CancellationToken, Task> run, CancellationToken cancellationToken)
    {
        await using var store = options.OpenState();
        if (!await store.TryAcquireAsync(cancellationToken))
            throw new CdcException(CdcErrorKind.Failure, $"A running cdc holds {store}. Stop it, and any that stands by, first.");
        await TaskGroup.RunAsync(
            async token =>
            {
                var state = await PipelineState.LoadAsync(store, skipsDamaged: true);
                await using var database = await SourceDatabase.ConnectAsync(options.Source, token);
                await using var client = await ReplicationClient.ConnectAsync(database, token);
                var command = new StartOver(options, state, database, client, await client.IdentifyAsync(token), logger);
                (await SlotInfo.FindAsync(database, options.Source.Slot, token))?.RequireUsableFrom(database.Server.Database);
                await command._owner.CheckAsync(token);
                if (await SlotLock.TakeAsync(database, client, options.Source.Slot, store, lastSender: null, token) is { } pid)
                    throw new CdcException(CdcErrorKind.Failure, $"The slot \"{options.Source.Slot}\" is in use by the server process {pid}. Stop that client first.");
                await run(command, token);
            },
            [store.HoldAsync],
            cancellationToken);
    }

    private async Task ResetAsync(CancellationToken cancellationToken)
    {
        var cause = await BeginAsync("reset", cancellationToken);
        await DropSlotAsync(cancellationToken);
        await _publications.DropIfIncompleteAsync(_database, cancellationToken);
        await _owner.MarkAsync(_server.SystemId, epoch: null, cancellationToken);

        // The document of tables stays. It tells the next run which sinks have rows that must be cleared.
        await _state.Store.DeleteAsync(SavedState.Name);
        await _state.SaveIdentityAsync(_state.Identity with { Gap = null, AcceptedGap = cause });
    }

    private async Task<bool> ResyncAsync(CancellationToken cancellationToken)
    {
        // Mistakes are found while the old slot is still there.
        _database.Server.RequireLogicalReplication();
        var kept = await SlotOfUpgradeAsync(cancellationToken);
        await _publications.CapturedAsync(_database, cancellationToken);
        var cause = await BeginAsync("resync", cancellationToken);
        if (kept is null)
            await DropSlotAsync(cancellationToken);
        await _publications.DropIfIncompleteAsync(_database, cancellationToken);
        var published = await _publications.FindAsync(_database, cancellationToken) ?? await _publications.CreateAsync(_database, cancellationToken);
        await _publications.ReconcileAsync(_database, published, scope: null, cancellationToken);

        // The tables are listed first, so that the next run takes any later DDL for a change.
        var tables = await PublishedTableReader.ListAsync(_database, published, cancellationToken);
        var start = kept?.Confirmed ?? (await SlotCreator.CreateAsync(Source, _database, _client, _warnings, cancellationToken)).Start;
        await _client.EndSnapshotAsync(cancellationToken);
        await _state.Catalog.LoadAsync(_database, tables, cancellationToken);

        var sinks = _options.Sinks.Select(sink => sink.Name).ToList();
        _state.Backfills.StartResync(tables, _options.Sinks.ToDictionary(sink => sink.Name, sink => tables.FindAll(table => sink.Takes(table, _state.Catalog))), cause);
        var source = SourceIdentity.Of(_server, _database.Server, published, sender: 0, SourceIdentity.NewEpoch());
        var history = source.HistoryOf(_state.Identity.Id!, Source.Slot);
        await _owner.MarkAsync(source.SystemId, source.Epoch, cancellationToken);
        _checkpointer.BeginAfterGap(sinks, history, start, cause);
        await _checkpointer.AdoptAsync(source, history);
        return kept is not null;
    }

    private async Task<List<string>> TearDownAsync(CancellationToken cancellationToken)
    {
        await DropSlotAsync(cancellationToken);
        await new DdlTrigger(_database, Source).RemoveAsync(cancellationToken);
        List<string> dropped = _database.Server.IsStandby ? [] : await _publications.DropAsync(_database, cancellationToken);
        await new SourceMarks(_database, Source).RemoveAsync(except: null, cancellationToken);
        await _state.EraseAsync();
        return dropped;
    }

    /// <summary>Keeps the names that masks follow, and notes a gap that stands if the command is cut short. Returns the gap's cause.</summary>
    private async Task<string> BeginAsync(string command, CancellationToken cancellationToken)
    {
        var cause = _state.Identity.Gap?.Message ?? await FindCauseAsync(cancellationToken);
        await _owner.ClaimAsync(_server.SystemId, cancellationToken);
        if (_state.LastSaved is { } saved)
            await NameMemory.RestoreAsync(_state.Catalog, _state.Catalog.Metadata(), _database, saved.Source.SystemId == _server.SystemId, cancellationToken);
        await _checkpointer.SaveAsync();
        var gap = _state.Identity.Gap ?? new Trouble(DateTime.UtcNow, cause ?? $"A cdc {command} was cut short.");
        await _state.SaveIdentityAsync(_state.Identity with { Gap = gap });
        return $"An operator ran cdc {command}. {cause}".TrimEnd();
    }

    /// <summary>A gap that no run has met yet, or that is not remembered. Null if the source shows none.</summary>
    private async Task<string?> FindCauseAsync(CancellationToken cancellationToken)
    {
        try
        {
            await StoredContinuity.RequireAsync(_state, Source, _database, _server, cancellationToken);
            return null;
        }
        catch (GapException gap)
        {
            return gap.Cause;
        }
    }

    /// <summary>From 17 on, pg_upgrade makes the slot anew in the new cluster. It holds what was written since, which a new one would lose.</summary>
    private async Task<SlotInfo?> SlotOfUpgradeAsync(CancellationToken cancellationToken)
    {
        var slot = await SlotInfo.FindAsync(_database, Source.Slot, cancellationToken);
        var isUpgraded = _state.LastSaved?.Source is { } saved && saved.SystemId != _server.SystemId && saved.Version < _database.Server.Version;
        return isUpgraded && _state.Identity.Gap is null && slot is { Invalidation: null } && await _publications.FindAsync(_database, cancellationToken) is not null ? slot : null;
    }

    private async Task DropSlotAsync(CancellationToken cancellationToken)
    {
        if (await SlotInfo.FindAsync(_database, Source.Slot, cancellationToken) is not null)
            await _client.DropSlotAsync(Source.Slot, cancellationToken);
    }
}
