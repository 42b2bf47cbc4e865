using CdcService.Replication.Backlogs;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;

namespace CdcService.Replication.Status;

/// <summary>A pipeline's status as another process can tell it: from the state and the server.</summary>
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

        // During the initial snapshot the slot has no reader yet, and the connection that made it is still there.
        var isConnected = await database.QueryAsync("select from pg_stat_activity where pid = $1 and datname = current_database()", [state?.Source.Sender ?? 0], _ => 0, cancellationToken) is [_];
        var readsInBulk = await SlotInfo.FindAsync(database, BulkSource.CopyName(state?.Source.Sender ?? 0, index: 0), cancellationToken) is not null;
        var phase = slot?.ActivePid is not null || readsInBulk ? Phase.Streaming : isConnected && backfillState?.Jobs.Count > 0 ? Phase.Snapshot : Phase.Stopped;
        var sinks = options.Sinks.Select(sink =>
            PipelineStatus.Complete(SinkStatus.Of(sink.Name, state?.Sinks?.GetValueOrDefault(sink.Name), state?.PositionOf(sink.Name), wal.End), backfillState)).ToArray();
        var gap = (await store.LoadAsync(SavedIdentity.Name, StateJson.Default.SavedIdentity))?.Gap
            ?? (state is not null && slot is not { Invalidation: null } ? new Trouble(DateTime.UtcNow, $"The slot \"{options.Source.Slot}\" is gone or was invalidated.") : null);
        gap = gap is null ? null : gap with { Message = $"{gap.Message} {GapException.Advice}" };
        var lastError = gap ?? sinks.Select(sink => sink.LastError).MaxBy(error => error?.At);
        return new PipelineStatus(phase, options.Source.Slot, wal.End, slot?.Confirmed, wal.Retained, sinks, CopyStatus.Of(backfillState), backfillState?.AllDue() ?? [], lastError) { Gap = gap, Waits = await SavedWaits.LoadAsync(store) };
    }
}
