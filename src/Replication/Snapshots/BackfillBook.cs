namespace CdcService.Replication;

/// <summary>The document <c>tables</c>.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Tables">The published tables at the last look.</param>
/// <param name="Followed">For each sink and quoted table name, the OID of the table whose rows it has or is getting. Zero when it has stale rows under the name.</param>
/// <param name="Jobs">Each sink's unfinished copies.</param>
/// <param name="Due">For each quoted table name, why a backfill is due that only the operator may start.</param>
/// <param name="Patterns">The table patterns that have matched before.</param>
/// <param name="Delivered">
/// Each sink's last change when this was saved. The checkpoints are saved after it, and a crash in between must not
/// make changes come again on top of copied rows that are newer.
/// </param>
/// <param name="LastJobs">For each table, the id of its latest job. It shows another process that a copy came and went.</param>
/// <param name="FirstNewOid">Tables from this OID on were created after the first start.</param>
/// <param name="Records">The sinks' records at the same moment as <paramref name="Delivered"/>.</param>
/// <param name="Resyncs">The sinks that are to be compared with the source and repaired.</param>
internal sealed record SavedBook(
    int Version, PublishedTable[] Tables, Dictionary<string, Dictionary<string, uint>> Followed, Dictionary<string, BackfillJob[]> Jobs,
    Dictionary<string, string> Due, string[] Patterns, Dictionary<string, Position> Delivered, Dictionary<uint, long>? LastJobs = null, uint? FirstNewOid = null,
    Dictionary<string, SinkRecord>? Records = null, Dictionary<string, ResyncJob>? Resyncs = null)
{
    public const string Name = "tables";

    /// <summary>The book after a gap: whatever the sinks have is stale. Each pattern must match anew.</summary>
    public SavedBook StartingOver() => new(Version, [], Followed.ToDictionary(sink => sink.Key, sink => sink.Value.ToDictionary(table => table.Key, _ => 0u)), [], [], [], []);
}

/// <summary>Which sink has which table, and what is still to be copied. All members are safe to call from any task.</summary>
internal sealed class BackfillBook(SavedBook? saved)
{
    private readonly Lock _lock = new();
    private readonly Dictionary<string, Dictionary<string, uint>> _followed = saved?.Followed ?? [];
    private readonly Dictionary<string, string> _due = saved?.Due ?? [];
    private readonly List<Backfill> _backfills = [.. (saved?.Jobs ?? []).SelectMany(sink => sink.Value, (sink, job) => new Backfill(sink.Key, job))];
    private readonly Dictionary<uint, long> _lastJobs = saved?.LastJobs ?? [];
    private readonly Dictionary<string, ResyncJob> _resyncs = saved?.Resyncs ?? [];
    private long _lastId = DateTime.UtcNow.Ticks;

    /// <summary>Raised when there is something to save.</summary>
    public event Action? Changed;

    /// <summary>Raised when a table's copy starts again, since updates moved too many of its rows at once.</summary>
    public event Action<Table>? Overrun;

    /// <summary>Raised when there may be something new to copy.</summary>
    public Signal Planned { get; } = new();

    public IReadOnlyDictionary<uint, PublishedTable> Tables { get; private set; } = (saved?.Tables ?? []).ToDictionary(table => table.Oid);

    public string[] Patterns { get; private set; } = saved?.Patterns ?? [];

    public uint? FirstNewOid { get; set; } = saved?.FirstNewOid;

    /// <summary>A table must be planned for again, although the catalog may look the same.</summary>
    public bool NeedsPlan { get; set; }

    public bool IsIdle => Locked(() => _backfills.TrueForAll(backfill => backfill.Sent.IsReread()));

    /// <summary>Whether a sink has no copy or resync left, and no row to read again for a change up to a position.</summary>
    public bool IsIdleFor(string sink, Lsn upTo) => Locked(() =>
        !_resyncs.ContainsKey(sink) && !_backfills.Exists(backfill => backfill.Sink == sink && !(backfill.Sent.IsReread() && backfill.Rereads?.EarliestNeeded > upTo)));

    public bool HasCopiesFor(string sink) => Locked(() => _backfills.Exists(backfill => backfill.Sink == sink && !backfill.Sent.IsReread()));

    public ResyncJob? ResyncOf(string sink) => Locked(() => _resyncs.GetValueOrDefault(sink));

    public void SetResync(string sink, ResyncJob job) => Update(() => _resyncs[sink] = job);

    /// <summary>Ends a resync, unless another was asked for meanwhile.</summary>
    public void EndResync(string sink, ResyncJob job) => Update(() => _ = ReferenceEquals(_resyncs.GetValueOrDefault(sink), job) && _resyncs.Remove(sink));

    /// <summary>Takes each sink to have its tables, and to need a resync. All that was known of the tables is replaced.</summary>
    public void StartResync(List<PublishedTable> tables, Dictionary<string, List<PublishedTable>> bySink, string cause) => Update(() =>
    {
        Keep(bySink.Keys);
        _backfills.Clear();
        _due.Clear();
        SetTables(tables);
        FirstNewOid = null;
        foreach (var (sink, taken) in bySink)
        {
            Follow(sink, taken);
            _resyncs[sink] = new ResyncJob(cause);
        }
    });

    public List<Backfill> Unsent() => Locked(() => _backfills.FindAll(backfill => !backfill.IsSent));

    public SavedBook ToSaved() => Locked(() => new SavedBook(
        StateJson.Version,
        [.. Tables.Values],
        _followed.ToDictionary(sink => sink.Key, sink => sink.Value.ToDictionary()),
        _backfills.Where(backfill => !backfill.Sent.IsReread()).GroupBy(backfill => backfill.Sink).ToDictionary(sink => sink.Key, sink => sink.Select(backfill => backfill.Acknowledged).ToArray()),
        _due.ToDictionary(),
        Patterns,
        [],
        _lastJobs.Where(table => Tables.ContainsKey(table.Key)).ToDictionary(),
        FirstNewOid,
        Resyncs: _resyncs.ToDictionary()));

    /// <summary>Runs several steps as one, so that no save comes between them.</summary>
    public T Locked<T>(Func<T> steps)
    {
        lock (_lock)
            return steps();
    }

    /// <summary>Like <see cref="Locked"/>, for steps that change what is saved.</summary>
    public void Update(Action steps)
    {
        lock (_lock)
        {
            steps();
            Changed?.Invoke();
        }

        Planned.Raise();
    }

    /// <summary>Forgets all other sinks.</summary>
    public void Keep(IEnumerable<string> sinks) => Update(() =>
    {
        foreach (var sink in _followed.Keys.Except(sinks).ToList())
            _followed.Remove(sink);
        foreach (var sink in _resyncs.Keys.Except(sinks).ToList())
            _resyncs.Remove(sink);
        _backfills.RemoveAll(backfill => !_followed.ContainsKey(backfill.Sink));
    });

    public void SetTables(IEnumerable<PublishedTable> tables) => Update(() => Tables = tables.ToDictionary(table => table.Oid));

    public void SetPatterns(string[] patterns) => Update(() => Patterns = patterns);

    /// <summary>Sets which tables a sink takes. Returns those that are new to it, and whether it has stale rows under that name.</summary>
    public List<(PublishedTable Table, bool IsStale)> Follow(string sink, IEnumerable<PublishedTable> tables) => Locked(() =>
    {
        var current = tables.ToDictionary(table => table.QuotedName());
        var before = _followed.GetValueOrDefault(sink) ?? [];
        _followed[sink] = before.Keys.Union(current.Keys).ToDictionary(name => name, name => current.GetValueOrDefault(name)?.Oid ?? 0);
        var oids = current.Values.Select(table => table.Oid).ToHashSet();
        _backfills.RemoveAll(backfill => backfill.Sink == sink && !oids.Contains(backfill.Sent.Table));
        return current.Where(table => before.GetValueOrDefault(table.Key) != table.Value.Oid).Select(table => (table.Value, before.ContainsKey(table.Key))).ToList();
    });

    /// <summary>A table that was renamed and renamed back between two looks has sent changes under a name that no sink follows.</summary>
    public void ObserveName(uint table, string quotedName)
    {
        if (Tables.GetValueOrDefault(table)?.QuotedName() is not { } known || known == quotedName)
            return;
        Update(() =>
        {
            foreach (var followed in _followed.Values.Where(followed => followed.ContainsKey(known) && followed.TryAdd(quotedName, 0)))
                (followed[known], NeedsPlan) = (0, true);
        });
    }

    public void SetDue(PublishedTable table, string? cause) => Update(() => _ = cause is null ? _due.Remove(table.QuotedName()) : _due.TryAdd(table.QuotedName(), cause));

    /// <summary>Plans a copy. A whole one replaces the sinks' unfinished ones of that table.</summary>
    public void Add(IEnumerable<string> sinks, uint table, bool clears, string? where = null, uint[]? partitions = null, string[]? keys = null) => Update(() =>
    {
        var id = _lastJobs[table] = ++_lastId;
        foreach (var sink in sinks)
        {
            var replaced = _backfills.FindAll(other => (where, partitions, keys) is (null, null, null) && other.Sink == sink && other.Sent is { Keys: null } job && job.Table == table);
            _backfills.RemoveAll(replaced.Contains);
            _backfills.Add(new Backfill(sink, new BackfillJob(id, table, where, clears || replaced.Exists(other => other.Acknowledged.Clears), keys is null ? partitions : [], null, keys)));
        }
    });

    public void Remove(Backfill backfill) => Update(() => _backfills.Remove(backfill));

    /// <summary>Puts a fresh backfill in one's place, so that acknowledgements of the old one no longer count.</summary>
    public void Restart(Backfill backfill, TimeSpan pause) => Update(() =>
    {
        if (_backfills.IndexOf(backfill) is >= 0 and var index)
        {
            // The keys to read again go with the old one, so the whole table takes their place.
            var job = backfill.Acknowledged with { Left = null, Partitions = backfill.Sent.IsReread() ? null : backfill.Acknowledged.Partitions };
            _backfills[index] = new Backfill(backfill.Sink, job) { RetryAt = Environment.TickCount64 + (long)pause.TotalMilliseconds, LastPause = pause };
        }
    });

    /// <summary>Notes a streamed change that does not give the sink the whole row. <paramref name="resume"/> is where a stream would meet it again.</summary>
    public void Observe(string sink, Change change, Lsn resume)
    {
        lock (_lock)
        {
            for (var i = 0; i < _backfills.Count; i++)
            {
                if (_backfills[i] is not { Rereads: { } rereads } backfill || backfill.Sent.Table != change.Table!.Oid || backfill.Sink != sink || change.Key is not { } key)
                    continue;
                if (!backfill.IsScanned || (change.OldKey is { } oldKey && rereads.Contains(RowKey.Of(oldKey))))
                    rereads.Add(RowKey.Of(key), resume);
                if (!rereads.IsOverfull)
                    continue;
                Restart(backfill, TimeSpan.Zero);
                Overrun?.Invoke(change.Table);
            }
        }
    }

    /// <summary>Has the row of a streamed change sent again, whole. A second's rows share a job, which is not saved: the stream is held at <paramref name="resume"/> instead.</summary>
    public void Reread(string sink, Change change, Lsn resume)
    {
        var table = change.Table!.Oid;
        lock (_lock)
        {
            if (!Tables.ContainsKey(table))
                return;
            var backfill = _backfills.Find(open => open.Sink == sink && open.Sent.Table == table && open.Sent.IsReread() && !open.IsScanned);
            if (backfill is null)
                _backfills.Add(backfill = new Backfill(sink, new BackfillJob(++_lastId, table, null, false, [], [])) { RetryAt = Environment.TickCount64 + 1000 });
            backfill.Rereads!.Add(RowKey.Of(change.Key!.Value), resume);
        }

        Planned.Raise();
    }

    /// <summary>Where a sink's stream must be able to resume, for the sake of rows that are to be read again.</summary>
    public Lsn? EarliestNeeded(string sink) => Locked(() => _backfills.Where(backfill => backfill.Sink == sink).Min(backfill => backfill.Rereads?.EarliestNeeded));
}
