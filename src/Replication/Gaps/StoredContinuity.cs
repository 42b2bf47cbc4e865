using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication.Gaps;

/// <summary>The checks of <see cref="Continuity"/>, for a command that only reads the state while the service may be running.</summary>
internal static class StoredContinuity
{
    /// <exception cref="GapException">A gap has not been dealt with, or the next run would find one.</exception>
    public static async Task RequireAsync(
        PipelineState saved, SourceOptions source, SourceDatabase database, ServerIdentity server, CancellationToken cancellationToken)
    {
        saved.Identity.RequireNoGap();
        if (saved.LastSaved is not { } state)
            return;

        // The service may have confirmed more since the state was read, so the checkpoint is read again after the slot.
        var slot = await SlotInfo.FindAsync(database, source.Slot, cancellationToken);
        var latest = await saved.Store.LoadAsync(SavedState.Name, StateJson.Default.SavedState) ?? state;

        var given = saved.Records.Values.Select(record => record.Held);
        Continuity.CheckHistory(state.Source, given, server, database.Server, slot);
        var needed = latest.Checkpoints.Values.Min(checkpoint => checkpoint.Resume);
        Continuity.CheckSlot(source.Slot, slot, needed);
        var publications = new Publications(source, new WarningLog(NullLogger.Instance));
        await publications.RequireAsync(database, state.Source.Publications, cancellationToken);
    }
}
