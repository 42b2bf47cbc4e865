using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>Identifies the server whose WAL the checkpoints refer to.</summary>
/// <param name="SystemId">The cluster's system id.</param>
/// <param name="Timeline">The cluster's timeline at the last connection.</param>
/// <param name="Database">The database's name.</param>
/// <param name="Publications">The publications' OIDs.</param>
/// <param name="IsStandby">Whether the last connection was to a standby.</param>
/// <param name="Sender">The process id of the last connection's walsender.</param>
/// <param name="Epoch">See <see cref="ChangeBatch.Epoch"/>.</param>
/// <param name="StartedAt">When the server started, in ticks. Zero if it is not known.</param>
/// <param name="Version">The server's major version. Zero if it is not known.</param>
internal sealed record SourceIdentity(
    string SystemId,
    uint Timeline,
    string Database,
    uint[] Publications,
    bool IsStandby = false,
    int Sender = 0,
    long Epoch = 0,
    long StartedAt = 0,
    int Version = 0)
{
    public static SourceIdentity Of(ServerIdentity server, ServerInfo facts, PublicationSet publications, int sender, long epoch) =>
        new(
            server.SystemId,
            server.Timeline,
            facts.Database,
            publications.Oids,
            facts.IsStandby,
            sender,
            epoch,
            facts.StartedAt,
            facts.Version);

    public static long NewEpoch() => DateTimeOffset.UtcNow.ToUnixTimeMilliseconds();

    /// <summary>See <see cref="ChangeBatch.Source"/>.</summary>
    public string NameOf(string slot) => $"{SystemId}/{Database}/{slot}";

    public History HistoryOf(string pipeline, string slot) => new(pipeline, History.SourceOf(NameOf(slot)), Epoch, Timeline);
}

/// <summary>
/// The document <c>state</c>, which docs/reference/state.md describes. A change to its members needs either a new
/// <see cref="StateJson.Version"/> or a default value.
/// </summary>
internal sealed record SavedState(
    int Version,
    SourceIdentity Source,
    Dictionary<string, Checkpoint> Checkpoints,
    Dictionary<string, SinkNote>? Sinks = null,
    Dictionary<string, SinkRecord>? Records = null)
{
    public const string Name = "state";

    public Lsn? PositionOf(string sink) => Checkpoints.TryGetValue(sink, out var checkpoint) ? checkpoint.Resume : null;
}

/// <summary>The document <c>identity</c>. It outlasts the slot and the checkpoints.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Id">The pipeline's id. Null until it has claimed its slot's name.</param>
/// <param name="Settings">The settings that told this pipeline from others when it last ran.</param>
/// <param name="Gap">A gap that no operator has dealt with. Nothing runs while it stands.</param>
/// <param name="AcceptedGap">The cause of a gap that <c>cdc reset</c> has accepted, kept until the next run has made a slot.</param>
/// <param name="Fence">See <see cref="ChangeBatch.Fence"/>.</param>
/// <param name="IsHeld">True until the instance with that fence has shut down cleanly. Until then it may still be sending.</param>
/// <param name="HasCreatedSlot">Whether the slot is cdc's own, and not one that it took over. Only <c>newSlot</c> needs it.</param>
internal sealed record SavedIdentity(
    int Version,
    string? Id = null,
    PipelineSettings? Settings = null,
    Trouble? Gap = null,
    string? AcceptedGap = null,
    long Fence = 0,
    bool IsHeld = false,
    bool HasCreatedSlot = false)
{
    public const string Name = "identity";

    /// <exception cref="GapException">A gap was found earlier, and has not been dealt with.</exception>
    public void RequireNoGap()
    {
        if (Gap is not null)
            throw new GapException($"A gap was found at {Gap.At:u}, and has not been dealt with. {Gap.Message}", isLasting: false);
    }
}

/// <summary>The document <c>catalog</c>.</summary>
internal sealed record SavedCatalog(int Version, Dictionary<uint, TypeDefinition> Types, Dictionary<uint, TableMetadata> Tables)
{
    public const string Name = "catalog";

    public static PatchedDocument<SavedCatalog> In(StateStore store) => new(store, Name, StateJson.Default.SavedCatalog);
}
