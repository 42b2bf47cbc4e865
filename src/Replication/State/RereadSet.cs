namespace CdcService.Replication.State;

/// <summary>
/// Rows that must be read again by key. An update can move a row out of a backfill's way, and if it leaves a large
/// value unchanged, or a rule skips it, the sink gets the row from neither. The keys are not saved: the stream is held
/// at the update instead, so that a restart meets it again.
/// </summary>
/// <param name="saved">Keys that the job itself has in the state, and that so hold nothing.</param>
internal sealed class RereadSet(string[]? saved)
{
    private const int MostKeys = 100_000;

    private readonly List<Dictionary<string, Lsn>> _taken = [];
    private readonly Dictionary<string, Lsn> _waiting = (saved ?? []).Distinct().ToDictionary(key => key, _ => new Lsn(ulong.MaxValue));

    public bool HasWaiting => _waiting.Count > 0;

    public bool IsOverfull => _waiting.Count > MostKeys + (saved?.Length ?? 0);

    /// <summary>Where the stream must be able to resume.</summary>
    public Lsn? EarliestNeeded => _taken.Append(_waiting).SelectMany(keys => keys.Values).Min(lsn => (Lsn?)lsn);

    public bool Contains(string key) => _waiting.ContainsKey(key) || _taken.Exists(keys => keys.ContainsKey(key));

    public void Add(string key, Lsn resume) => _waiting[key] = Lsn.Min(resume, _waiting.GetValueOrDefault(key, resume));

    /// <summary>Takes keys to read. They keep holding the stream until they are settled.</summary>
    public Dictionary<string, Lsn> Take(int count)
    {
        var keys = _waiting.OrderBy(key => key.Value).Take(count).ToDictionary();
        foreach (var key in keys.Keys)
            _waiting.Remove(key);
        _taken.Add(keys);
        return keys;
    }

    public void Settle(Dictionary<string, Lsn> keys, bool wereDelivered)
    {
        if (!_taken.Remove(keys) || wereDelivered)
            return;
        foreach (var (key, resume) in keys)
            Add(key, resume);
    }
}
