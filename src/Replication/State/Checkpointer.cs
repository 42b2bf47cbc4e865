using System.Collections.Concurrent;
using System.Diagnostics;

namespace CdcService.Replication;

/// <summary>Saves what the sinks have acknowledged, and only then lets the ledger confirm it.</summary>
internal sealed class Checkpointer
{
    private static readonly TimeSpan ShortestInterval = TimeSpan.FromMilliseconds(100);

    // A save in the source's own cluster writes WAL, which is idle progress to save in turn.
    private static readonly TimeSpan IdleIntervalInDatabase = TimeSpan.FromSeconds(10);

    private readonly AsyncEvent _changed = new();
    private readonly SemaphoreSlim _saving = new(1);
    private readonly ConcurrentDictionary<string, SinkRecord> _records;
    private readonly PatchedDocument<SavedCatalog> _catalogDocument;
    private readonly PatchedDocument<SavedBackfillState> _backfillsDocument;
    private ConfirmationLedger? _ledger;
    private bool _isAdopted;
    private int _catalogChanged;
    private int _backfillsChanged;
    private volatile bool _hasNews;

    private Checkpointer(
        StateStore store, SavedIdentity identity, SavedState? state, SavedCatalog? catalog, SavedBackfillState? backfillState, PatchedDocument<SavedCatalog> catalogDocument, PatchedDocument<SavedBackfillState> backfillsDocument)
    {
        (_catalogDocument, _backfillsDocument) = (catalogDocument, backfillsDocument);
        (Store, Identity, State) = (store, identity, state);
        _records = new(state?.Checkpoints.Keys.ToDictionary(sink => sink, sink => SavedRecordOf(sink, state, backfillState)) ?? []);
        Catalog = new TableCatalog(new TypeCatalog(catalog?.Types ?? []), catalog?.Tables ?? []);
        Backfills = new BackfillState(backfillState ?? SavedBackfillState.Empty);
        Catalog.Changed += () => OnChanged(ref _catalogChanged);
        Catalog.Types.Changed += () => OnChanged(ref _catalogChanged);
        Catalog.Types.LabelSent += label => Backfills.Update(() => Backfills.Evidence.Add(label));
        Backfills.Changed += () => OnChanged(ref _backfillsChanged);
    }

    public StateStore Store { get; }

    /// <summary>What was last saved. Null before the first run has a slot.</summary>
    public SavedState? State { get; private set; }

    public SavedIdentity Identity { get; private set; }

    public IReadOnlyDictionary<string, SinkRecord> Records => _records;

    public TableCatalog Catalog { get; }

    public BackfillState Backfills { get; }

    /// <summary>Gives each sink's health, which is saved beside its checkpoint.</summary>
    public Func<Dictionary<string, SinkNote>>? Notes { get; set; }

    public Lsn Confirmable => _ledger?.Confirmable ?? default;

    /// <summary>Raised when <see cref="Confirmable"/> may have moved.</summary>
    public AsyncEvent Saved { get; } = new();

    /// <param name="store">The state.</param>
    /// <param name="skipsDamaged">Whether a document that cannot be read counts as missing, as it does for a command that replaces it.</param>
    public static async Task<Checkpointer> LoadAsync(StateStore store, bool skipsDamaged = false)
    {
        var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState, skipsDamaged);
        var (backfillsDocument, catalogDocument) = (SavedBackfillState.In(store), SavedCatalog.In(store));
        var backfillState = await backfillsDocument.LoadAsync(skipsDamaged);

        foreach (var (sink, last) in backfillState?.Delivered ?? [])
        {
            if (state?.Checkpoints.TryGetValue(sink, out var checkpoint) == true)
                state.Checkpoints[sink] = checkpoint.Max(new Checkpoint(default, last));
        }

        // A release that kept no identity left only the document of tables after cdc reset.
        var identity = await store.LoadAsync(SavedIdentity.Name, StateJson.Default.SavedIdentity, skipsDamaged)
            ?? new SavedIdentity(StateJson.Version, AcceptedGap: state is null && backfillState is not null ? "An operator ran cdc reset." : null);
        var catalog = await catalogDocument.LoadAsync(skipsDamaged);

        // Without checkpoints nothing shows that the slot is the one that the tables were copied for.
        return new Checkpointer(store, identity, state, catalog, state is null ? backfillState?.StartingOver() : backfillState, catalogDocument, backfillsDocument);
    }

    public async Task SaveIdentityAsync(SavedIdentity identity)
    {
        if (identity != Identity)
            await Store.SaveAsync(SavedIdentity.Name, identity, StateJson.Default.SavedIdentity);
        Identity = identity;
    }

    /// <summary>Sets each sink's start at a run's first connection: its checkpoint, or else where the slot stands. <see cref="AdoptAsync"/> saves them.</summary>
    public Dictionary<string, Checkpoint> Begin(List<string> sinks, History history, Lsn slot, bool isNewSlot)
    {
        var checkpoints = sinks.ToDictionary(name => name, name => State?.Checkpoints.TryGetValue(name, out var saved) == true ? saved : Checkpoint.At(slot));
        Backfills.Keep(sinks.Where(name => State?.Checkpoints.ContainsKey(name) != false));
        foreach (var removed in _records.Keys.Except(sinks))
            _records.TryRemove(removed, out _);
        var destination = State is null && !isNewSlot ? DestinationKnowledge.Forgotten : DestinationKnowledge.New;
        foreach (var name in sinks)
            _records.TryAdd(name, new SinkRecord(new Bookmark(history, checkpoints[name].Last), destination, AcceptedGap: Identity.AcceptedGap));
        _ledger = new ConfirmationLedger(checkpoints);
        return checkpoints;
    }

    /// <summary>Starts over at a new slot, with a gap that the operator has accepted. <see cref="AdoptAsync"/> saves that.</summary>
    public void BeginAfterGap(List<string> sinks, History history, Lsn slot, string cause)
    {
        _records.Clear();
        foreach (var name in sinks)
            _records[name] = new SinkRecord(new Bookmark(history, Checkpoint.At(slot).Last), DestinationKnowledge.New, AcceptedGap: cause);
        _ledger = new ConfirmationLedger(sinks.ToDictionary(name => name, _ => Checkpoint.At(slot)));
    }

    /// <summary>Moves the checkpoints back to those that <paramref name="rewind"/> gives, with no save under way that has the later ones.</summary>
    public async Task RewindAsync(Func<Dictionary<string, Checkpoint>> rewind)
    {
        await _saving.WaitAsync();
        try
        {
            foreach (var (sink, checkpoint) in rewind())
                _ledger!.Rewind(sink, checkpoint);
            _backfillsChanged = 1;
        }
        finally
        {
            _saving.Release();
        }
    }

    /// <summary>Saves the source of a new connection.</summary>
    public async Task AdoptAsync(SourceIdentity source, History history)
    {
        foreach (var sink in _records.Keys)
            UpdateRecord(sink, record => record with { Held = record.Held with { History = history } });
        await SaveAsync(source);
        await SaveIdentityAsync(Identity with { Gap = null, AcceptedGap = null });
    }

    /// <summary>A sink's checkpoint as the next save will have it.</summary>
    public Checkpoint AcknowledgedBy(string sink) => _ledger!.Acknowledged(Backfills.EarliestNeeded)[sink];

    public SinkRecord RecordOf(string sink) => _records[sink];

    public void UpdateRecord(string sink, Func<SinkRecord, SinkRecord> update)
    {
        lock (_records)
            _records[sink] = update(_records[sink]);
    }

    public void Acknowledge(string sink, Checkpoint checkpoint, bool hadChanges)
    {
        _ledger!.Acknowledge(sink, checkpoint);
        if (hadChanges)
            _hasNews = true;
        _changed.Raise();
    }

    public void NotesMayHaveChanged()
    {
        if (!AreNews(Notes?.Invoke()))
            return;
        _hasNews = true;
        _changed.Raise();
    }

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            var changed = _changed.Next;
            _hasNews = false;
            await SaveAsync();
            var savedAt = Stopwatch.GetTimestamp();
            await Task.Delay(ShortestInterval, cancellationToken);
            await changed.WaitAsync(cancellationToken);
            while (Store.IsInDatabase && !_hasNews && Stopwatch.GetElapsedTime(savedAt) < IdleIntervalInDatabase)
                await Task.Delay(2 * ShortestInterval, cancellationToken);
        }
    }

    public Task SaveAsync() => SaveAsync(source: null);

    /// <summary>Each sink's record as it was last saved. A release that kept none has left only the checkpoint.</summary>
    private static SinkRecord SavedRecordOf(string sink, SavedState state, SavedBackfillState? backfillState)
    {
        var record = state.Records?.GetValueOrDefault(sink)
            ?? new SinkRecord(new Bookmark(new History("", 0, state.Source.Epoch, state.Source.Timeline), state.Checkpoints[sink].Last), DestinationKnowledge.Untracked);
        return backfillState?.Records?.GetValueOrDefault(sink) is { } later && later.Held.History.Epoch == state.Source.Epoch && later.Held.Last > record.Held.Last ? later : record;
    }

    private async Task SaveAsync(SourceIdentity? source)
    {
        await _saving.WaitAsync();
        try
        {
            // The checkpoints are taken first and written last, so they are never ahead of what the other documents know.
            var checkpoints = _isAdopted || source is not null ? _ledger!.Acknowledged(Backfills.EarliestNeeded) : null;
            var records = _records.ToDictionary();
            await SaveIfChangedAsync(ref _catalogChanged, () => _catalogDocument.SaveAsync(new SavedCatalog(StateJson.PatchedVersion, Catalog.Types.UserTypes(), Catalog.Metadata())));
            await SaveIfChangedAsync(ref _backfillsChanged, () => _backfillsDocument.SaveAsync(BackfillsToSave()));
            var notes = Notes?.Invoke();
            if (checkpoints is null || (source is null && !checkpoints.Except(State!.Checkpoints).Any() && !records.Except(State.Records!).Any() && !AreNews(notes)))
                return;

            var state = new SavedState(StateJson.Version, source ?? State!.Source, checkpoints, notes, records);
            await Store.SaveAsync(SavedState.Name, state, StateJson.Default.SavedState);
            (State, _isAdopted) = (state, true);
            _ledger!.Saved(checkpoints);
            Saved.Raise();
        }
        catch
        {
            (_catalogChanged, _backfillsChanged) = (1, 1);
            throw;
        }
        finally
        {
            _saving.Release();
        }

        static Task SaveIfChangedAsync(ref int changed, Func<Task> save) => Interlocked.Exchange(ref changed, 0) == 1 ? save() : Task.CompletedTask;
    }

    private bool AreNews(Dictionary<string, SinkNote>? notes) => notes?.Any(note =>
        State?.Sinks?.GetValueOrDefault(note.Key) is not { } saved || saved.State != note.Value.State || saved.LastError?.Message != note.Value.LastError?.Message
        || note.Value.CurrentAt - (saved.CurrentAt ?? DateTime.UnixEpoch) > IdleIntervalInDatabase) == true;

    /// <summary>The lock keeps a change from counting as delivered while the backfill state lacks what the stream showed with it.</summary>
    private SavedBackfillState BackfillsToSave() => Backfills.Locked(() => Backfills.ToSaved() with
    {
        Delivered = (_ledger?.Acknowledged() ?? State?.Checkpoints ?? []).ToDictionary(sink => sink.Key, sink => sink.Value.Last),
        Records = _records.ToDictionary(),
    });

    private void OnChanged(ref int flag)
    {
        Volatile.Write(ref flag, 1);
        _hasNews = true;
        _changed.Raise();
    }
}
