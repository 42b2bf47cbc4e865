using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>A source that is ready to stream.</summary>
/// <param name="Identity">The cluster, timeline and database that the WAL comes from.</param>
/// <param name="Publications">The publications to stream.</param>
/// <param name="SlotPosition">Where the slot stands.</param>
/// <param name="NewSlot">Set when the slot was created just now.</param>
/// <param name="HasLostSlot">The pipeline has run before, and both its state and its slot are gone.</param>
internal sealed record PreparedSource(
    SourceIdentity Identity, PublicationSet Publications, Lsn SlotPosition, CreatedSlot? NewSlot, bool HasLostSlot)
{
    /// <summary>Whether cdc made the slot, now or in a run that ended before it could save its plan for the snapshot.</summary>
    public bool OwesSnapshot { get; init; }
}
