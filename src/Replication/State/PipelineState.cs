using System.Collections.Concurrent;
using CdcService.Replication.Catalog;
using CdcService.Replication.Joins;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>All that a pipeline remembers between runs, as loaded from its store.</summary>
internal sealed class PipelineState
{
    private readonly PatchedDocument<SavedCatalog> _catalogDocument;
    private readonly PatchedDocument<SavedBackfillState> _backfillsDocument;

    private PipelineState(StateStore store)
    {
        Store = store;
        _catalogDocument = SavedCatalog.In(store);
        _backfillsDocument = SavedBackfillState.In(store);
    }

    public StateStore Store { get; }

    /// <summary>The checkpoints and their source, as last saved. Null before the first run has a slot.</summary>
    public SavedState? LastSaved { get; private set; }

    public SavedIdentity Identity { get; private set; } = new(StateJson.Version);

    /// <summary>Each sink's record, by its name.</summary>
    public ConcurrentDictionary<string, SinkRecord> Records { get; } = new();

    public TableCatalog Catalog { get; private set; } = new(new TypeCatalog([]), []);

    /// <summary>The plans of the joined documents. They are made anew in each run, and not saved.</summary>
    public DocumentSet Documents { get; } = new();

    public BackfillState Backfills { get; private set; } = new(SavedBackfillState.Empty);

    /// <param name="store">Where the state is kept.</param>
    /// <param name="skipsDamaged">Whether a document that cannot be read counts as missing, as for a command that replaces it.</param>
    public static async Task<PipelineState> LoadAsync(StateStore store, bool skipsDamaged = false)
    {
        var state = new PipelineState(store);
        await state.LoadAsync(skipsDamaged);
        return state;
    }

    public void UpdateRecord(string sink, Func<SinkRecord, SinkRecord> update)
    {
        lock (Records)
            Records[sink] = update(Records[sink]);
    }

    public async Task SaveIdentityAsync(SavedIdentity identity)
    {
        if (identity != Identity)
            await Store.SaveAsync(SavedIdentity.Name, identity, StateJson.Default.SavedIdentity);
        Identity = identity;
    }

    public Task SaveCatalogAsync() =>
        _catalogDocument.SaveAsync(new SavedCatalog(StateJson.PatchedVersion, Catalog.Types.UserTypes(), Catalog.Metadata()));

    public Task SaveBackfillsAsync(SavedBackfillState backfills) => _backfillsDocument.SaveAsync(backfills);

    public async Task SaveCheckpointsAsync(SavedState saved)
    {
        await Store.SaveAsync(SavedState.Name, saved, StateJson.Default.SavedState);
        LastSaved = saved;
    }

    /// <summary>Removes all documents. The identity goes last, so that what a crash leaves is still known as this pipeline's.</summary>
    public async Task EraseAsync() => await Store.EraseAsync(
    [
        .. await Store.RequestsAsync(),
        SavedPatch.NameFor(SavedBackfillState.Name),
        SavedBackfillState.Name,
        SavedPatch.NameFor(SavedCatalog.Name),
        SavedCatalog.Name,
        SavedWaits.Name,
        SavedState.Name,
        SavedIdentity.Name,
    ]);

    /// <summary>A sink's record as it was last saved. If the state has no record of it, one is made from its checkpoint.</summary>
    private static SinkRecord SavedRecordOf(string sink, SavedState saved, SavedBackfillState? backfills)
    {
        var history = new History("", 0, saved.Source.Epoch, saved.Source.Timeline);
        var record = saved.Records?.GetValueOrDefault(sink)
            ?? new SinkRecord(new Bookmark(history, saved.Checkpoints[sink].Last), DestinationKnowledge.Untracked);

        // The backfill state is written first, so after a crash it can have the later record.
        var other = backfills?.Records?.GetValueOrDefault(sink);
        var isLater = other is not null && other.Held.History.Epoch == saved.Source.Epoch && other.Held.Last > record.Held.Last;
        return isLater ? other! : record;
    }

    private async Task LoadAsync(bool skipsDamaged)
    {
        var saved = await Store.LoadAsync(SavedState.Name, StateJson.Default.SavedState, skipsDamaged);
        var backfills = await _backfillsDocument.LoadAsync(skipsDamaged);

        // The backfill state is written before the checkpoints, so after a crash it can show that a sink has come further.
        foreach (var (sink, last) in backfills?.Delivered ?? [])
        {
            if (saved?.Checkpoints.TryGetValue(sink, out var checkpoint) == true)
                saved.Checkpoints[sink] = checkpoint.Max(new Checkpoint(default, last));
        }

        // In a state that has no identity, the document of tables without any checkpoints is what cdc reset leaves.
        var wasReset = saved is null && backfills is not null;
        Identity = await Store.LoadAsync(SavedIdentity.Name, StateJson.Default.SavedIdentity, skipsDamaged)
            ?? new SavedIdentity(StateJson.Version, AcceptedGap: wasReset ? "An operator ran cdc reset." : null);
        var catalog = await _catalogDocument.LoadAsync(skipsDamaged);

        // Without checkpoints nothing shows that the slot is the one that the tables were copied for.
        if (saved is null)
            backfills = backfills?.StartingOver();
        LastSaved = saved;
        foreach (var sink in saved?.Checkpoints.Keys.ToList() ?? [])
            Records[sink] = SavedRecordOf(sink, saved!, backfills);
        Catalog = new TableCatalog(new TypeCatalog(catalog?.Types ?? []), catalog?.Tables ?? []);
        Backfills = new BackfillState(backfills ?? SavedBackfillState.Empty);
        Catalog.Types.LabelSent += label => Backfills.Update(() => Backfills.Evidence.Add(label));
    }
}
