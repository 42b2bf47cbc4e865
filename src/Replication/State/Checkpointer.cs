namespace CdcService.Replication;

/// <summary>Saves what the sinks have acknowledged, and only then lets the ledger confirm it.</summary>
internal sealed class Checkpointer : IDisposable
{
    private static readonly TimeSpan ShortestInterval = TimeSpan.FromMilliseconds(100);

    private readonly StateDirectory _store;
    private readonly Signal _changed = new();
    private readonly Lock _saving = new();
    private ConfirmationLedger? _ledger;
    private volatile bool _catalogChanged;

    public Checkpointer(StateDirectory store)
    {
        _store = store;
        State = store.Load("state", StateJson.Default.SavedState);
        var catalog = store.Load("catalog", StateJson.Default.SavedCatalog);
        Catalog = new TableCatalog(new TypeCatalog(catalog?.Types ?? []), catalog?.Tables ?? []);
        Catalog.Changed += OnCatalogChanged;
        Catalog.Types.Changed += OnCatalogChanged;
    }

    /// <summary>What was last saved. Null before the first run has a slot.</summary>
    public SavedState? State { get; private set; }

    public TableCatalog Catalog { get; }

    public Lsn Confirmable => _ledger?.Confirmable ?? default;

    /// <summary>Raised when <see cref="Confirmable"/> may have moved.</summary>
    public Signal Saved { get; } = new();

    /// <summary>Records the source of a new connection. The first call also sets each sink's start: its checkpoint, or else <paramref name="start"/>.</summary>
    public void Adopt(SourceIdentity source, IEnumerable<string> sinks, Lsn start)
    {
        lock (_saving)
        {
            var checkpoints = _ledger?.Acknowledged() ?? sinks.ToDictionary(name => name, name => State?.Checkpoints.GetValueOrDefault(name, Checkpoint.At(start)) ?? Checkpoint.At(start));
            Write(source, checkpoints);
            _ledger ??= new ConfirmationLedger(checkpoints);
        }
    }

    public void Acknowledge(string sink, Checkpoint checkpoint)
    {
        _ledger!.Acknowledge(sink, checkpoint);
        _changed.Raise();
    }

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            var changed = _changed.Next;
            Save();
            await Task.Delay(ShortestInterval, cancellationToken);
            await changed.WaitAsync(cancellationToken);
        }
    }

    public void Save()
    {
        lock (_saving)
        {
            if (_catalogChanged)
            {
                _catalogChanged = false;
                _store.Save("catalog", new SavedCatalog(StateJson.Version, Catalog.Types.UserTypes(), Catalog.Facts()), StateJson.Default.SavedCatalog);
            }

            if (_ledger?.Acknowledged() is { } checkpoints && checkpoints.Except(State!.Checkpoints).Any())
                Write(State.Source, checkpoints);
        }
    }

    public void Dispose() => _store.Dispose();

    private void Write(SourceIdentity source, Dictionary<string, Checkpoint> checkpoints)
    {
        var state = new SavedState(StateJson.Version, source, checkpoints);
        _store.Save("state", state, StateJson.Default.SavedState);
        State = state;
        _ledger?.Saved(checkpoints);
        Saved.Raise();
    }

    private void OnCatalogChanged()
    {
        _catalogChanged = true;
        _changed.Raise();
    }
}
