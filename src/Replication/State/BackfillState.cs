using CdcService.Replication.Catalog;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.State;

/// <summary>Which sink has which table, and what is still to be copied. All members are safe to call from any task.</summary>
internal sealed partial class BackfillState
{
    private readonly Lock _lock = new();
    private readonly Dictionary<string, string> _due;
    private readonly Dictionary<uint, List<Backfill>> _byTable;
    private readonly Dictionary<uint, long> _lastJobs;
    private readonly Dictionary<string, ResyncJob> _resyncs;
    private Dictionary<uint, PublishedTable> _tables;
    private long _lastId = DateTime.UtcNow.Ticks;

    public BackfillState(SavedBackfillState saved)
    {
        _tables = saved.Tables;
        _due = saved.Due.ToDictionary();
        _lastJobs = new(saved.LastJobs ?? []);
        _resyncs = new(saved.Resyncs ?? []);
        _byTable = saved.Jobs
            .SelectMany(sink => sink.Value.Values, (sink, job) => new Backfill(sink.Key, job))
            .GroupBy(backfill => backfill.Sent.Table)
            .ToDictionary(same => same.Key, same => same.ToList());
        _finishedCopies = saved.Progress?.FinishedCopies ?? 0;
        _finishedSize = saved.Progress?.FinishedSize ?? 0;
        Patterns = saved.Patterns;
        Preexisting = saved.Preexisting;
        FirstNewOid = saved.FirstNewOid;
        Horizon = saved.Horizon;
        Names = new SinkTables(saved);
        Evidence = new StreamEvidence(saved);
        Documents = new DocumentState(saved);
        Reindexes = new ReindexJobs(this, saved.Reindexes);
    }

    /// <summary>Raised when there is something to save.</summary>
    public event Action? Changed;

    /// <summary>Raised when a table's copy starts again, since updates moved too many of its rows at once.</summary>
    public event Action<Table>? Overrun;

    /// <summary>Raised when there may be something new to copy.</summary>
    public AsyncEvent Planned { get; } = new();

    public IReadOnlyDictionary<uint, PublishedTable> Tables => _tables;

    /// <summary>Which table each sink has under each name. Use it only inside <see cref="Locked"/> or <see cref="Update"/>.</summary>
    public SinkTables Names { get; }

    /// <summary>What the stream has shown of the tables. Use it only inside <see cref="Locked"/> or <see cref="Update"/>.</summary>
    public StreamEvidence Evidence { get; private set; }

    /// <summary>The joined documents of each sink. Use it only inside <see cref="Locked"/> or <see cref="Update"/>.</summary>
    public DocumentState Documents { get; }

    public ReindexJobs Reindexes { get; }

    public string[] Patterns { get; private set; }

    /// <summary>See <see cref="SavedBackfillState.Preexisting"/>.</summary>
    public uint[]? Preexisting { get; set; }

    /// <summary>See <see cref="SavedBackfillState.FirstNewOid"/>.</summary>
    public uint? FirstNewOid { get; set; }

    /// <summary>See <see cref="SavedBackfillState.Horizon"/>.</summary>
    public uint? Horizon { get; set; }

    public bool IsIdle => Locked(() => All.All(backfill => backfill.Sent.IsReread()));

    private IEnumerable<Backfill> All => _byTable.Values.SelectMany(backfills => backfills);

    /// <summary>
    /// Whether a sink has no copy, resync or table event left, and no row to read again for a change up to <paramref name="upTo"/>.
    /// </summary>
    public bool IsIdleFor(string sink, Lsn upTo) => Locked(() =>
    {
        if (_resyncs.ContainsKey(sink) || Names.HasEventsFor(sink) || Documents.HasJobsFor(sink, upTo))
            return false;
        return !All.Any(backfill => backfill.Sink == sink && !IsRereadOfLaterChanges(backfill));

        bool IsRereadOfLaterChanges(Backfill backfill) => backfill.Sent.IsReread() && backfill.Rereads?.EarliestNeeded > upTo;
    });

    public bool HasCopiesFor(string sink) => Locked(() =>
        Documents.HasJobsFor(sink) || All.Any(backfill => backfill.Sink == sink && !backfill.Sent.IsReread()));

    public ResyncJob? ResyncOf(string sink) => Locked(() => _resyncs.GetValueOrDefault(sink));

    /// <summary>Asks for a resync. If the sink has one already, the two are merged.</summary>
    public void SetResync(string sink, ResyncJob job) => Update(() =>
    {
        var earlier = _resyncs.GetValueOrDefault(sink);
        _resyncs[sink] = earlier?.With(job) ?? job;
    });

    /// <summary>Ends a resync, unless another was asked for meanwhile.</summary>
    public void EndResync(string sink, ResyncJob job) => Update(() =>
    {
        if (ReferenceEquals(_resyncs.GetValueOrDefault(sink), job))
            _resyncs.Remove(sink);
    });

    /// <summary>
    /// Replaces all that was known of the tables. Each sink is assumed to have its tables already, and is marked for a resync.
    /// </summary>
    public void StartResync(List<PublishedTable> tables, Dictionary<string, List<PublishedTable>> bySink, string cause) => Update(() =>
    {
        Keep(bySink.Keys);
        _byTable.Clear();
        _due.Clear();
        Reindexes.RestartAll();
        SetTables(tables);
        Preexisting = null;
        FirstNewOid = null;
        Horizon = null;
        Evidence = new StreamEvidence(SavedBackfillState.Empty with { Tables = _tables });
        foreach (var (sink, taken) in bySink)
        {
            Names.Follow(sink, taken);
            _resyncs[sink] = new ResyncJob(cause);
        }
    });

    /// <summary>
    /// The backfills that have more to send. Rereads come first, since they keep the stream's checkpoint from moving on.
    /// The others are in the order in which they were planned.
    /// </summary>
    public List<Backfill> Unsent() => Locked(() => All
        .Where(backfill => !backfill.IsSent)
        .OrderBy(backfill => backfill.Sent.IsReread() ? 0 : backfill.Sent.Id)
        .ToList());

    public SavedBackfillState ToSaved() => Locked(() =>
    {
        var jobs = All
            .Where(backfill => !backfill.Sent.IsReread())
            .GroupBy(backfill => backfill.Sink, backfill => backfill.Acknowledged);
        var saved = SavedBackfillState.Empty with
        {
            Tables = _tables,
            Jobs = jobs.ToDictionary(sink => sink.Key, sink => sink.ToDictionary(job => job.Id)),
            Progress = Progress(),
            Due = _due.ToDictionary(),
            Patterns = Patterns,
            LastJobs = _lastJobs.Where(table => _tables.ContainsKey(table.Key)).ToDictionary(),
            Resyncs = _resyncs.ToDictionary(),
            Reindexes = Reindexes.ToSaved(),
            Preexisting = Preexisting,
            FirstNewOid = FirstNewOid,
            Horizon = Horizon,
        };
        return Documents.AddTo(Evidence.AddTo(Names.AddTo(saved)));
    });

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

    /// <summary>Like <see cref="Update"/>, for steps that plan no copy and that return whether they changed anything.</summary>
    public void UpdateIf(Func<bool> steps)
    {
        lock (_lock)
        {
            if (steps())
                Changed?.Invoke();
        }
    }

    /// <summary>Forgets every sink but the given ones.</summary>
    public void Keep(IEnumerable<string> sinks) => Update(() =>
    {
        var kept = sinks.ToHashSet();
        Documents.Keep(kept);
        var dropped = Names.Sinks
            .Union(_resyncs.Keys)
            .Except(kept)
            .ToList();
        foreach (var sink in dropped)
        {
            Names.Forget(sink);
            _resyncs.Remove(sink);
            Reindexes.Remove(sink);
        }

        RemoveAll(backfill => !kept.Contains(backfill.Sink));
    });

    /// <summary>Replaces the known tables. One that has not changed keeps its old record, so that it is not saved again.</summary>
    public void SetTables(IEnumerable<PublishedTable> tables) => Update(() =>
    {
        _tables = tables.ToDictionary(table => table.Oid, KnownRecordIfSame);
        foreach (var gone in _lastJobs.Keys.Where(table => !_tables.ContainsKey(table)).ToList())
            _lastJobs.Remove(gone);

        PublishedTable KnownRecordIfSame(PublishedTable table) =>
            _tables.GetValueOrDefault(table.Oid) is { } known && (known == table || table.IsSameAs(known)) ? known : table;
    });

    public void SetPatterns(string[] patterns) => Update(() => Patterns = patterns);

    /// <summary>
    /// Records why a table is due for a backfill, or with null that it is not. Advice to empty the table first is never
    /// replaced by weaker advice.
    /// </summary>
    public void SetDue(string quotedName, string? advice) => Update(() =>
    {
        if (advice is null)
            _due.Remove(quotedName);
        else if (_due.GetValueOrDefault(quotedName)?.Contains("--truncate", StringComparison.Ordinal) != true)
            _due[quotedName] = advice;
    });

    /// <summary>Plans a copy of a table. A copy of the whole table replaces the sinks' unfinished copies of it.</summary>
    public void Add(
        IEnumerable<string> sinks,
        uint table,
        bool clears,
        string? where = null,
        uint[]? partitions = null,
        string[]? keys = null) => Update(() =>
    {
        var id = ++_lastId;
        _lastJobs[table] = id;
        var isWhole = (where, partitions, keys) is (null, null, null);
        foreach (var sink in sinks)
        {
            var backfills = BackfillsOf(table);
            var replaced = backfills.FindAll(other => isWhole && other.Sink == sink && other.Sent.Keys is null);
            backfills.RemoveAll(replaced.Contains);

            // The new job takes over a truncate event that a replaced job still owed the sink.
            var mustClear = clears || replaced.Exists(other => other.Acknowledged.Clears);
            var scanned = keys is null ? partitions : [];
            var job = new BackfillJob(id, table, where, mustClear, scanned, Left: null, keys);
            backfills.Add(new Backfill(sink, job));
        }
    });

    public void Remove(Backfill backfill) => Update(() =>
    {
        if (!_byTable.TryGetValue(backfill.Sent.Table, out var backfills))
            return;
        var wasRemoved = backfills.Remove(backfill);
        if (wasRemoved && backfills.Count == 0)
            _byTable.Remove(backfill.Sent.Table);
    });

    public void RemoveAll(Predicate<Backfill> isDropped) => Update(() =>
    {
        var dropped = All.Where(backfill => isDropped(backfill)).ToList();
        dropped.ForEach(Remove);
    });

    /// <summary>Replaces a backfill with a fresh one, so that acknowledgements of the old one no longer count.</summary>
    public void Restart(Backfill backfill, TimeSpan pause) => Update(() =>
    {
        if (!_byTable.TryGetValue(backfill.Sent.Table, out var backfills))
            return;
        var index = backfills.IndexOf(backfill);
        if (index < 0)
            return;

        // The keys to read again are lost with the old backfill, so a reread becomes a copy of the whole table.
        var partitions = backfill.Sent.IsReread() ? null : backfill.Acknowledged.Partitions;
        var job = backfill.Acknowledged with { Left = null, Partitions = partitions };
        backfills[index] = new Backfill(backfill.Sink, job)
        {
            RetryAt = Environment.TickCount64 + (long)pause.TotalMilliseconds,
            LastPause = pause,
        };
    });

    private List<Backfill> BackfillsOf(uint table)
    {
        if (!_byTable.TryGetValue(table, out var backfills))
        {
            backfills = [];
            _byTable[table] = backfills;
        }

        return backfills;
    }
}
