namespace CdcService.Replication.State;

/// <summary>Which documents each sink has, and which it is owed. Use it only under the lock of <see cref="BackfillState"/>.</summary>
internal sealed class DocumentState(SavedBackfillState saved)
{
    // With more jobs than this, one that sends every document is less work.
    private const int MostJobs = 100;

    private readonly Dictionary<string, Dictionary<string, SavedDocument>> _bySink =
        (saved.Documents ?? []).ToDictionary(sink => sink.Key, sink => sink.Value.ToDictionary());

    private long _lastId = DateTime.UtcNow.Ticks;

    /// <summary>The tables whose rows DDL has changed without events, until their documents are planned to be sent again.</summary>
    public HashSet<uint> StaleTables { get; } = [.. saved.StaleTables ?? []];

    public Dictionary<string, SavedDocument> Of(string sink)
    {
        _bySink.TryAdd(sink, []);
        return _bySink[sink];
    }

    /// <summary>Whether a sink has jobs, other than those that commits after <paramref name="upTo"/> called for.</summary>
    public bool HasJobsFor(string sink, Lsn? upTo = null) =>
        _bySink.GetValueOrDefault(sink)?.Values.Any(document => Array.Exists(document.Jobs, job => !(job.Cause > upTo))) == true;

    public void Add(string sink, string document, DocumentJob job)
    {
        var known = Of(sink).GetValueOrDefault(document) ?? new SavedDocument("", []);
        if (Array.Exists(known.Jobs, other => other.Covers(job)))
            return;
        if (known.Jobs.Count(other => !other.IsByKey()) >= MostJobs && job is { Node: > 0 })
            job = new DocumentJob { Cause = job.Cause };

        // A job for every document makes the others needless, except those that remove documents.
        var isForAll = job is { Links: null, Where: null, IsFirst: false };
        var kept = known.Jobs.Where(other => !isForAll || other.IsByKey() || other.Clears || other.HasBegun).ToList();
        job = job with { Cause = known.Jobs.Except(kept).Append(job).MinBy(each => each.Cause.GetValueOrDefault())!.Cause };
        Of(sink)[document] = known with { Jobs = [.. kept, job with { Id = ++_lastId }] };
    }

    /// <summary>Replaces a job with its progress, or ends it with null. Returns false if the job is gone.</summary>
    public bool Replace(string sink, string document, long id, DocumentJob? next)
    {
        if (Of(sink).GetValueOrDefault(document) is not { } known || !Array.Exists(known.Jobs, job => job.Id == id))
            return false;
        Of(sink)[document] = known with { Jobs = [.. known.Jobs.Select(job => job.Id == id ? next : job).OfType<DocumentJob>()] };
        return true;
    }

    public void Keep(HashSet<string> sinks)
    {
        foreach (var sink in _bySink.Keys.Except(sinks).ToList())
            _bySink.Remove(sink);
    }

    public SavedBackfillState AddTo(SavedBackfillState state)
    {
        var documents = _bySink.Where(sink => sink.Value.Count > 0).ToDictionary(sink => sink.Key, sink => sink.Value.ToDictionary());
        return state with { Documents = documents, StaleTables = [.. StaleTables] };
    }
}
