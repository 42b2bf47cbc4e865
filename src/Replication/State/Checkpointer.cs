using System.Diagnostics;

namespace CdcService.Replication;

/// <summary>Saves what the sinks have acknowledged, and only then lets the ledger confirm it.</summary>
internal sealed class Checkpointer
{
    private static readonly TimeSpan ShortestInterval = TimeSpan.FromMilliseconds(100);

    // A save in the source's own cluster writes WAL, which is idle progress to save in turn.
    private static readonly TimeSpan IdleIntervalInDatabase = TimeSpan.FromSeconds(10);

    private readonly Signal _changed = new();
    private readonly SemaphoreSlim _saving = new(1);
    private ConfirmationLedger? _ledger;
    private int _catalogChanged;
    private int _bookChanged;
    private volatile bool _hasNews;

    private Checkpointer(StateStore store, SavedState? state, SavedCatalog? catalog, SavedBook? book)
    {
        (Store, State) = (store, state);
        Catalog = new TableCatalog(new TypeCatalog(catalog?.Types ?? []), catalog?.Tables ?? []);
        Book = new BackfillBook(book);
        Catalog.Changed += () => OnChanged(ref _catalogChanged);
        Catalog.Types.Changed += () => OnChanged(ref _catalogChanged);
        Catalog.Named += Book.ObserveName;
        Book.Changed += () => OnChanged(ref _bookChanged);
    }

    public StateStore Store { get; }

    /// <summary>What was last saved. Null before the first run has a slot.</summary>
    public SavedState? State { get; private set; }

    public TableCatalog Catalog { get; }

    public BackfillBook Book { get; }

    /// <summary>Gives each sink's health, which is saved beside its checkpoint.</summary>
    public Func<Dictionary<string, SinkNote>>? Notes { get; set; }

    public Lsn Confirmable => _ledger?.Confirmable ?? default;

    /// <summary>Raised when <see cref="Confirmable"/> may have moved.</summary>
    public Signal Saved { get; } = new();

    public static async Task<Checkpointer> LoadAsync(StateStore store)
    {
        var state = await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState);
        var book = await store.LoadAsync(SavedBook.Name, StateJson.Default.SavedBook);

        foreach (var (sink, last) in book?.Delivered ?? [])
        {
            if (state?.Checkpoints.TryGetValue(sink, out var checkpoint) == true)
                state.Checkpoints[sink] = checkpoint.Max(new Checkpoint(default, last));
        }

        // Without checkpoints nothing shows that the slot is the one that the tables were copied for.
        return new Checkpointer(store, state, await store.LoadAsync(SavedCatalog.Name, StateJson.Default.SavedCatalog), state is null ? book?.StartingOver() : book);
    }

    /// <summary>Records the source of a new connection. The first call also sets each sink's start: its checkpoint, or else <paramref name="start"/>.</summary>
    public Task AdoptAsync(SourceIdentity source, IEnumerable<string> sinks, Lsn start)
    {
        if (_ledger is null)
            Book.Keep(sinks.Where(name => State?.Checkpoints.ContainsKey(name) != false));
        return SaveAsync(source, _ledger is null ? sinks.ToDictionary(name => name, name => State?.Checkpoints.TryGetValue(name, out var saved) == true ? saved : Checkpoint.At(start)) : null);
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

    public Task SaveAsync() => SaveAsync(null, null);

    private async Task SaveAsync(SourceIdentity? source, Dictionary<string, Checkpoint>? first)
    {
        await _saving.WaitAsync();
        try
        {
            // The checkpoints are taken first and written last, so they are never ahead of what the other documents know.
            var checkpoints = first ?? _ledger?.Acknowledged(Book.EarliestNeeded);
            await SaveIfChangedAsync(ref _catalogChanged, () => Store.SaveAsync(SavedCatalog.Name, new(StateJson.Version, Catalog.Types.UserTypes(), Catalog.Facts()), StateJson.Default.SavedCatalog));
            await SaveIfChangedAsync(ref _bookChanged, () => Store.SaveAsync(SavedBook.Name, BookToSave(), StateJson.Default.SavedBook));
            var notes = Notes?.Invoke();
            if (checkpoints is null || (source is null && !checkpoints.Except(State!.Checkpoints).Any() && !AreNews(notes)))
                return;

            var state = new SavedState(StateJson.Version, source ?? State!.Source, checkpoints, notes);
            await Store.SaveAsync(SavedState.Name, state, StateJson.Default.SavedState);
            State = state;
            (_ledger ??= new ConfirmationLedger(checkpoints)).Saved(checkpoints);
            Saved.Raise();
        }
        catch
        {
            (_catalogChanged, _bookChanged) = (1, 1);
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

    private SavedBook BookToSave() =>
        Book.ToSaved() with { Delivered = (_ledger?.Acknowledged() ?? State?.Checkpoints ?? []).ToDictionary(sink => sink.Key, sink => sink.Value.Last) };

    private void OnChanged(ref int flag)
    {
        Volatile.Write(ref flag, 1);
        _hasNews = true;
        _changed.Raise();
    }
}
