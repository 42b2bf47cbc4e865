using CdcService.Replication.Backlogs;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.State;

namespace CdcService.Replication.Status;

/// <summary>Works out a pipeline's status from its saved state and the server, so that another process can report it.</summary>
internal static class StoredStatus
{
    public static async Task<PipelineStatus> ReadAsync(PipelineOptions options, CancellationToken cancellationToken)
    {
        await using var store = options.OpenStateToRead();
        var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
        var backfillState = await SavedBackfillState.In(store).LoadAsync();
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        var slot = await SlotInfo.FindAsync(database, options.Source.Slot, cancellationToken);
        var wal = await WalUse.MeasureAsync(database, options.Source.Slot, cancellationToken);

        var senderPid = state?.Source.Sender ?? 0;
        var hasCopies = backfillState?.Jobs.Count > 0;
        var phase = await PhaseOfAsync(database, slot, senderPid, hasCopies, cancellationToken);
        var identity = await store.LoadAsync(SavedIdentity.Name, StateJson.Default.SavedIdentity);
        var gap = identity?.Gap;
        if (state is not null && slot is not { Invalidation: null })
            gap ??= new Trouble(DateTime.UtcNow, $"The slot \"{options.Source.Slot}\" is gone or was invalidated.");
        var backfills = new BackfillOverview(backfillState ?? SavedBackfillState.Empty);
        return new PipelineStatus(options.Sinks.Select(StatusOf), backfills, pipelineError: null)
        {
            State = phase,
            Database = DatabaseStatus.Of(database),
            Slot = options.Source.Slot,
            WalEnd = wal.End,
            Confirmed = slot?.Confirmed,
            RetainedWalBytes = wal.Retained,
            RetainedWalRisk = wal.Risk(options.Source.RetainedWalWarningBytes),
            Gap = gap is null ? null : gap with { Message = $"{gap.Message} {GapException.Advice}" },
            Waits = await SavedWaits.LoadAsync(store),
        };

        SinkStatus StatusOf(SinkRegistration sink)
        {
            var status = SinkStatus.Of(sink.Name, state?.Sinks?.GetValueOrDefault(sink.Name), state?.PositionOf(sink.Name), wal.End);
            var described = status with { Type = sink.Type, IsUnknownToState = status.Position is null };
            return new DeadLetterCount(sink.CountDeadLetters).AddTo(described);
        }
    }

    private static async Task<PipelinePhase> PhaseOfAsync(
        SourceDatabase database, SlotInfo? slot, int senderPid, bool hasCopies, CancellationToken cancellationToken)
    {
        // While a backlog is read in bulk, the slot is inactive and the pipeline reads from a temporary copy of it.
        var bulkCopy = await SlotInfo.FindAsync(database, BulkSource.CopyName(senderPid, index: 0), cancellationToken);
        if (slot?.ActivePid is not null || bulkCopy is not null)
            return PipelinePhase.Streaming;

        // During the initial snapshot the slot has no reader yet, but the connection that created the slot is still open.
        var senders = await database.QueryAsync(
            "select from pg_stat_activity where pid = $1 and datname = current_database()", [senderPid], _ => 0, cancellationToken);
        return senders.Count > 0 && hasCopies ? PipelinePhase.Snapshot : PipelinePhase.Stopped;
    }
}
