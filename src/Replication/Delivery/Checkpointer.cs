using System.Diagnostics;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>Saves what the sinks have acknowledged, and only then lets the ledger confirm it.</summary>
internal sealed class Checkpointer
{
    private static readonly TimeSpan ShortestInterval = TimeSpan.FromMilliseconds(100);

    // A save in the source's own cluster writes WAL, which moves the checkpoints and so calls for another save.
    // This longer interval slows that cycle down while nothing else happens.
    private static readonly TimeSpan IdleIntervalInDatabase = TimeSpan.FromSeconds(10);

    private readonly AsyncEvent _changed = new();
    private readonly SemaphoreSlim _saving = new(1);
    private ConfirmationLedger? _ledger;
    private bool _isAdopted;
    private int _catalogChanged;
    private int _backfillsChanged;
    private volatile bool _hasNews;

    public Checkpointer(PipelineState state)
    {
        State = state;
        state.Catalog.Changed += () => OnChanged(ref _catalogChanged);
        state.Catalog.Types.Changed += () => OnChanged(ref _catalogChanged);
        state.Backfills.Changed += () => OnChanged(ref _backfillsChanged);
    }

    public PipelineState State { get; }

    /// <summary>Gives each sink's health, which is saved beside its checkpoint.</summary>
    public Func<Dictionary<string, SinkNote>>? Notes { get; set; }

    public Lsn Confirmable => _ledger?.Confirmable ?? default;

    /// <summary>Raised when <see cref="Confirmable"/> may have moved.</summary>
    public AsyncEvent Saved { get; } = new();

    /// <summary>
    /// Sets where each sink starts, at a run's first connection: at its saved checkpoint, or else where the slot stands.
    /// <see cref="AdoptAsync"/> saves the result.
    /// </summary>
    public Dictionary<string, Checkpoint> Begin(List<string> sinks, History history, Lsn slot, bool isNewSlot)
    {
        var checkpoints = sinks.ToDictionary(name => name, StartOf);
        State.Backfills.Keep(sinks.Where(name => State.LastSaved is null || State.LastSaved.Checkpoints.ContainsKey(name)));
        foreach (var removed in State.Records.Keys.Except(sinks))
            State.Records.TryRemove(removed, out _);

        var hasLostState = State.LastSaved is null && !isNewSlot;
        var destination = hasLostState ? DestinationKnowledge.Forgotten : DestinationKnowledge.New;
        foreach (var name in sinks)
        {
            var start = new Bookmark(history, checkpoints[name].Last);
            State.Records.TryAdd(name, new SinkRecord(start, destination, AcceptedGap: State.Identity.AcceptedGap));
        }

        _ledger = new ConfirmationLedger(checkpoints);
        return checkpoints;

        Checkpoint StartOf(string sink) =>
            State.LastSaved?.Checkpoints.TryGetValue(sink, out var saved) == true ? saved : Checkpoint.At(slot);
    }

    /// <summary>Starts over at a new slot, with a gap that the operator has accepted. <see cref="AdoptAsync"/> saves that.</summary>
    public void BeginAfterGap(List<string> sinks, History history, Lsn slot, string cause)
    {
        State.Records.Clear();
        foreach (var name in sinks)
        {
            var start = new Bookmark(history, Checkpoint.At(slot).Last);
            State.Records[name] = new SinkRecord(start, DestinationKnowledge.New, AcceptedGap: cause);
        }

        _ledger = new ConfirmationLedger(sinks.ToDictionary(name => name, _ => Checkpoint.At(slot)));
    }

    /// <summary>
    /// Moves the checkpoints back to those that <paramref name="rewind"/> returns. It first waits for any save that is
    /// under way, since that save still has the later checkpoints.
    /// </summary>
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

    /// <summary>Saves which source and history a new connection reads, and clears any gap from the pipeline's identity.</summary>
    public async Task AdoptAsync(SourceIdentity source, History history)
    {
        foreach (var sink in State.Records.Keys)
            State.UpdateRecord(sink, record => record with { Held = record.Held with { History = history } });
        await SaveAsync(source);
        await State.SaveIdentityAsync(State.Identity with { Gap = null, AcceptedGap = null });
    }

    /// <summary>Returns the checkpoint that the next save will store for a sink.</summary>
    public Checkpoint AcknowledgedBy(string sink) => _ledger!.Acknowledged(State.Backfills.EarliestNeeded)[sink];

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
            while (State.Store.IsInDatabase && !_hasNews && Stopwatch.GetElapsedTime(savedAt) < IdleIntervalInDatabase)
                await Task.Delay(2 * ShortestInterval, cancellationToken);
        }
    }

    public Task SaveAsync() => SaveAsync(source: null);

    private async Task SaveAsync(SourceIdentity? source)
    {
        await _saving.WaitAsync();
        try
        {
            // The checkpoints are taken first and written last, so they are never ahead of what the other documents know.
            var checkpoints = _isAdopted || source is not null ? _ledger!.Acknowledged(State.Backfills.EarliestNeeded) : null;
            var records = State.Records.ToDictionary();
            await SaveIfChangedAsync(ref _catalogChanged, () => State.SaveCatalogAsync());
            await SaveIfChangedAsync(ref _backfillsChanged, () => State.SaveBackfillsAsync(BackfillsToSave()));
            var notes = Notes?.Invoke();
            if (checkpoints is null)
                return;
            if (source is null && !DiffersFromSaved(checkpoints, records, notes))
                return;

            var next = new SavedState(StateJson.Version, source ?? State.LastSaved!.Source, checkpoints, notes, records);
            await State.SaveCheckpointsAsync(next);
            _isAdopted = true;
            _ledger!.Saved(checkpoints);
            Saved.Raise();
        }
        catch
        {
            _catalogChanged = 1;
            _backfillsChanged = 1;
            throw;
        }
        finally
        {
            _saving.Release();
        }

        static Task SaveIfChangedAsync(ref int changed, Func<Task> save)
        {
            var hasChanged = Interlocked.Exchange(ref changed, 0) == 1;
            return hasChanged ? save() : Task.CompletedTask;
        }
    }

    private bool DiffersFromSaved(
        Dictionary<string, Checkpoint> checkpoints, Dictionary<string, SinkRecord> records, Dictionary<string, SinkNote>? notes) =>
        checkpoints.Except(State.LastSaved!.Checkpoints).Any()
        || records.Except(State.LastSaved.Records!).Any()
        || AreNews(notes);

    private bool AreNews(Dictionary<string, SinkNote>? notes) => notes?.Any(note => IsNews(note.Key, note.Value)) == true;

    /// <summary>Whether a sink's health differs enough from what was last saved to be worth a save.</summary>
    private bool IsNews(string sink, SinkNote note)
    {
        if (State.LastSaved?.Sinks?.GetValueOrDefault(sink) is not { } saved)
            return true;
        if (saved.State != note.State || saved.LastError?.Message != note.LastError?.Message)
            return true;
        var progress = note.CurrentAt - (saved.CurrentAt ?? DateTime.UnixEpoch);
        return progress > IdleIntervalInDatabase;
    }

    /// <summary>
    /// Takes the backfill state and the sinks' progress under one lock. Otherwise a change could count as delivered while
    /// the backfill state still lacks what was learned from that change.
    /// </summary>
    private SavedBackfillState BackfillsToSave() => State.Backfills.Locked(() =>
    {
        var backfills = State.Backfills.ToSaved();
        var checkpoints = _ledger?.Acknowledged() ?? State.LastSaved?.Checkpoints ?? [];
        return backfills with
        {
            Delivered = checkpoints.ToDictionary(sink => sink.Key, sink => sink.Value.Last),
            Records = State.Records.ToDictionary(),
        };
    });

    private void OnChanged(ref int flag)
    {
        Volatile.Write(ref flag, 1);
        _hasNews = true;
        _changed.Raise();
    }
}
