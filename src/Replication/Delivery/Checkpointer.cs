using System.Diagnostics;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>Saves what the sinks have acknowledged, and only then lets the ledger confirm it.</summary>
internal sealed class Checkpointer
{
    private static readonly TimeSpan ShortestInterval = TimeSpan.FromMilliseconds(100);

    // A save in the source's own cluster writes WAL, which is idle progress to save in turn.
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

    /// <summary>Sets each sink's start at a run's first connection: its checkpoint, or else where the slot stands. <see cref="AdoptAsync"/> saves them.</summary>
    public Dictionary<string, Checkpoint> Begin(List<string> sinks, History history, Lsn slot, bool isNewSlot)
    {
        var checkpoints = sinks.ToDictionary(name => name, name => State.LastSaved?.Checkpoints.TryGetValue(name, out var saved) == true ? saved : Checkpoint.At(slot));
        State.Backfills.Keep(sinks.Where(name => State.LastSaved?.Checkpoints.ContainsKey(name) != false));
        foreach (var removed in State.Records.Keys.Except(sinks))
            State.Records.TryRemove(removed, out _);
        var destination = State.LastSaved is null && !isNewSlot ? DestinationKnowledge.Forgotten : DestinationKnowledge.New;
        foreach (var name in sinks)
            State.Records.TryAdd(name, new SinkRecord(new Bookmark(history, checkpoints[name].Last), destination, AcceptedGap: State.Identity.AcceptedGap));
        _ledger = new ConfirmationLedger(checkpoints);
        return checkpoints;
    }

    /// <summary>Starts over at a new slot, with a gap that the operator has accepted. <see cref="AdoptAsync"/> saves that.</summary>
    public void BeginAfterGap(List<string> sinks, History history, Lsn slot, string cause)
    {
        State.Records.Clear();
        foreach (var name in sinks)
            State.Records[name] = new SinkRecord(new Bookmark(history, Checkpoint.At(slot).Last), DestinationKnowledge.New, AcceptedGap: cause);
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
        foreach (var sink in State.Records.Keys)
            State.UpdateRecord(sink, record => record with { Held = record.Held with { History = history } });
        await SaveAsync(source);
        await State.SaveIdentityAsync(State.Identity with { Gap = null, AcceptedGap = null });
    }

    /// <summary>A sink's checkpoint as the next save will have it.</summary>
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
            if (checkpoints is null || (source is null && !checkpoints.Except(State.LastSaved!.Checkpoints).Any() && !records.Except(State.LastSaved.Records!).Any() && !AreNews(notes)))
                return;

            await State.SaveCheckpointsAsync(new SavedState(StateJson.Version, source ?? State.LastSaved!.Source, checkpoints, notes, records));
            _isAdopted = true;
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
        State.LastSaved?.Sinks?.GetValueOrDefault(note.Key) is not { } saved || saved.State != note.Value.State || saved.LastError?.Message != note.Value.LastError?.Message
        || note.Value.CurrentAt - (saved.CurrentAt ?? DateTime.UnixEpoch) > IdleIntervalInDatabase) == true;

    /// <summary>The lock keeps a change from counting as delivered while the backfill state lacks what the stream showed with it.</summary>
    private SavedBackfillState BackfillsToSave() => State.Backfills.Locked(() => State.Backfills.ToSaved() with
    {
        Delivered = (_ledger?.Acknowledged() ?? State.LastSaved?.Checkpoints ?? []).ToDictionary(sink => sink.Key, sink => sink.Value.Last),
        Records = State.Records.ToDictionary(),
    });

    private void OnChanged(ref int flag)
    {
        Volatile.Write(ref flag, 1);
        _hasNews = true;
        _changed.Raise();
    }
}
