namespace CdcService.Replication.State;

/// <summary>
/// Rows that must be read again by key. An update can move a row out of the way of a backfill's scan. If that update
/// also leaves a large value unchanged, or a rule skips it, the sink gets the whole row from neither the scan nor the
/// stream. The keys are not saved: the checkpoint is held at the update instead, so that a restart meets it again.
/// </summary>
/// <param name="saved">Keys that are saved with the job itself, and so need not hold the checkpoint back.</param>
internal sealed class RereadSet(string[]? saved)
{
    private const int MostKeys = 100_000;

    private readonly List<Dictionary<string, Lsn>> _taken = [];
    private readonly Dictionary<string, Lsn> _waiting = (saved ?? [])
        .Distinct()
        .ToDictionary(key => key, _ => new Lsn(ulong.MaxValue));

    public bool HasWaiting => _waiting.Count > 0;

    public bool IsOverfull => _waiting.Count > MostKeys + (saved?.Length ?? 0);

    /// <summary>Where the stream must be able to resume, so that a restart finds all these rows again.</summary>
    public Lsn? EarliestNeeded => _taken
        .Append(_waiting)
        .SelectMany(keys => keys.Values)
        .Min(lsn => (Lsn?)lsn);

    public bool Contains(string key) => _waiting.ContainsKey(key) || _taken.Exists(keys => keys.ContainsKey(key));

    public void Add(string key, Lsn resume) => _waiting[key] = Lsn.Min(resume, _waiting.GetValueOrDefault(key, resume));

    /// <summary>Takes the oldest keys to read. They go on holding the checkpoint back until they are settled.</summary>
    public Dictionary<string, Lsn> Take(int count)
    {
        var keys = _waiting
            .OrderBy(key => key.Value)
            .Take(count)
            .ToDictionary();
        foreach (var key in keys.Keys)
            _waiting.Remove(key);
        _taken.Add(keys);
        return keys;
    }

    /// <summary>Releases keys that were taken. If their rows were not delivered, the keys wait to be read once more.</summary>
    public void Settle(Dictionary<string, Lsn> keys, bool wereDelivered)
    {
        if (!_taken.Remove(keys) || wereDelivered)
            return;
        foreach (var (key, resume) in keys)
            Add(key, resume);
    }
}
