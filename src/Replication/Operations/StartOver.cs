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

/// <summary>
/// The commands that drop a pipeline's slot. <c>reset</c> and <c>resync</c> let the pipeline go on after a gap, and
/// <c>teardown</c> removes it for good.
/// </summary>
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

    private StartOver(
        PipelineOptions options,
        PipelineState state,
        SourceDatabase database,
        ReplicationClient client,
        ServerIdentity server,
        ILogger logger)
    {
        _options = options;
        _state = state;
        _checkpointer = new Checkpointer(state);
        _warnings = new WarningLog(logger);
        _database = database;
        _client = client;
        _server = server;
        _owner = new SlotOwner(options, state, database, _warnings);
        _publications = new Publications(options.Source, _warnings, state.Catalog);
    }

    private SourceOptions Source => _options.Source;

    /// <summary>Forgets the position, so that the next run makes a new slot, empties the sinks and takes a new snapshot.</summary>
    public static Task ResetAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken) =>
        RunAsync(options, logger, (command, token) => command.ResetAsync(token), cancellationToken);

    /// <summary>Makes a new slot now, and leaves it to the next run to make each sink equal to the source again.</summary>
    /// <returns>Whether a slot that came through <c>pg_upgrade</c> was kept instead.</returns>
    public static async Task<bool> ResyncAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        var isKept = false;
        await RunAsync(options, logger, ResyncWithAsync, cancellationToken);
        return isKept;

        async Task ResyncWithAsync(StartOver command, CancellationToken token)
        {
            isKept = await command.ResyncAsync(token);
        }
    }

    /// <summary>Removes the slot, the state and the publications that the service created.</summary>
    /// <returns>The names of the publications that were dropped.</returns>
    public static async Task<List<string>> TearDownAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        List<string> dropped = [];
        await RunAsync(options, logger, TearDownWithAsync, cancellationToken);
        return dropped;

        async Task TearDownWithAsync(StartOver command, CancellationToken token)
        {
            dropped = await command.TearDownAsync(token);
        }
    }

    /// <summary>Checks that the state and the slot belong to this pipeline and that nobody is using them, then runs a command.</summary>
    private static async Task RunAsync(
        PipelineOptions options, ILogger logger, Func<StartOver, CancellationToken, Task> run, CancellationToken cancellationToken)
    {
        await using var store = options.OpenState();
        if (!await store.TryAcquireAsync(cancellationToken))
            throw new CdcException(CdcErrorKind.Failure, $"A running cdc holds {store}. Stop it, and any that stands by, first.");
        await TaskGroup.RunAsync(CheckAndRunAsync, [store.HoldAsync], cancellationToken);

        async Task CheckAndRunAsync(CancellationToken token)
        {
            var state = await PipelineState.LoadAsync(store, skipsDamaged: true);
            await using var database = await SourceDatabase.ConnectAsync(options.Source, token);
            await using var client = await ReplicationClient.ConnectAsync(database, token);
            var server = await client.IdentifyAsync(token);
            var command = new StartOver(options, state, database, client, server, logger);

            var slot = await SlotInfo.FindAsync(database, options.Source.Slot, token);
            slot?.RequireUsableFrom(database.Server.Database);
            await command._owner.CheckAsync(token);
            if (await SlotLock.TakeAsync(database, client, options.Source.Slot, store, lastSender: null, token) is { } pid)
            {
                throw new CdcException(
                    CdcErrorKind.Failure,
                    $"The slot \"{options.Source.Slot}\" is in use by the server process {pid}. Stop that client first.");
            }

            await run(command, token);
        }
    }

    private async Task ResetAsync(CancellationToken cancellationToken)
    {
        var cause = await BeginAsync("reset", cancellationToken);
        await DropSlotAsync(cancellationToken);
        await _publications.DropIfIncompleteAsync(_database, cancellationToken);
        await _owner.MarkAsync(_server.SystemId, epoch: null, cancellationToken);

        // The state's "tables" document is kept, because it tells the next run which sinks have rows that must be cleared.
        await _state.Store.DeleteAsync(SavedState.Name);
        await _state.SaveIdentityAsync(_state.Identity with { Gap = null, AcceptedGap = cause });
    }

    private async Task<bool> ResyncAsync(CancellationToken cancellationToken)
    {
        // The server's settings and the table list are checked first, so that a mistake is found before the old slot is dropped.
        _database.Server.RequireLogicalReplication();
        var kept = await SlotOfUpgradeAsync(cancellationToken);
        await _publications.CapturedAsync(_database, cancellationToken);

        var cause = await BeginAsync("resync", cancellationToken);
        if (kept is null)
            await DropSlotAsync(cancellationToken);
        await _publications.DropIfIncompleteAsync(_database, cancellationToken);
        var published = await _publications.FindAsync(_database, cancellationToken)
            ?? await _publications.CreateAsync(_database, cancellationToken);
        await _publications.ReconcileAsync(_database, published, scope: null, cancellationToken);

        // The tables are listed before the slot is made, so that the next run sees any later DDL as a change to them.
        var tables = await PublishedTableReader.ListAsync(_database, published, cancellationToken);
        var start = kept?.Confirmed ?? (await SlotCreator.CreateAsync(Source, _database, _client, _warnings, cancellationToken)).Start;
        await _client.EndSnapshotAsync(cancellationToken);
        await _state.Catalog.LoadAsync(_database, tables, cancellationToken);

        var sinks = _options.Sinks.Select(sink => sink.Name).ToList();
        var tablesBySink = _options.Sinks.ToDictionary(sink => sink.Name, TablesOf);
        _state.Backfills.StartResync(tables, tablesBySink, cause);
        var source = SourceIdentity.Of(_server, _database.Server, published, sender: 0, SourceIdentity.NewEpoch());
        var history = source.HistoryOf(_state.Identity.Id!, Source.Slot);
        await _owner.MarkAsync(source.SystemId, source.Epoch, cancellationToken);
        _checkpointer.BeginAfterGap(sinks, history, start, cause);
        await _checkpointer.AdoptAsync(source, history);
        return kept is not null;

        List<PublishedTable> TablesOf(SinkRegistration sink) => tables.FindAll(table => sink.Takes(table, _state.Catalog));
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

    /// <summary>
    /// Prepares a reset or a resync. It keeps the names by which masks and filters follow renamed tables and columns. It also
    /// records a gap, which keeps the pipeline from running if the command is cut short.
    /// </summary>
    /// <returns>The cause of the gap, including the command that the operator ran.</returns>
    private async Task<string> BeginAsync(string command, CancellationToken cancellationToken)
    {
        var cause = _state.Identity.Gap?.Message ?? await FindCauseAsync(cancellationToken);
        await _owner.ClaimAsync(_server.SystemId, cancellationToken);
        if (_state.LastSaved is { } saved)
        {
            var isSameCluster = saved.Source.SystemId == _server.SystemId;
            await NameMemory.RestoreAsync(_state.Catalog, _state.Catalog.Metadata(), _database, isSameCluster, cancellationToken);
        }

        await _checkpointer.SaveAsync();
        var gap = _state.Identity.Gap ?? new Trouble(DateTime.UtcNow, cause ?? $"A cdc {command} was cut short.");
        await _state.SaveIdentityAsync(_state.Identity with { Gap = gap });
        return $"An operator ran cdc {command}. {cause}".TrimEnd();
    }

    /// <summary>
    /// Looks for a gap that the state does not record, because no run has met it yet or because gaps of its kind are not saved.
    /// </summary>
    /// <returns>The gap's cause, or null if the source shows no gap.</returns>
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

    /// <summary>
    /// Returns the slot if it came through a major upgrade, and otherwise null. From PostgreSQL 17 on, pg_upgrade recreates the slot
    /// in the new cluster. That slot holds the changes made since the upgrade, which a new slot would lose.
    /// </summary>
    private async Task<SlotInfo?> SlotOfUpgradeAsync(CancellationToken cancellationToken)
    {
        var slot = await SlotInfo.FindAsync(_database, Source.Slot, cancellationToken);
        var isUpgraded = _state.LastSaved?.Source is { } saved
            && saved.SystemId != _server.SystemId
            && saved.Version < _database.Server.Version;
        if (!isUpgraded || _state.Identity.Gap is not null || slot is not { Invalidation: null })
            return null;
        var published = await _publications.FindAsync(_database, cancellationToken);
        return published is null ? null : slot;
    }

    private async Task DropSlotAsync(CancellationToken cancellationToken)
    {
        if (await SlotInfo.FindAsync(_database, Source.Slot, cancellationToken) is not null)
            await _client.DropSlotAsync(Source.Slot, cancellationToken);
    }
}
