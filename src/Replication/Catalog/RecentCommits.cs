namespace CdcService.Replication.Catalog;

/// <summary>
/// The transactions that the stream has sent, but that queries are not yet known to see. Each poll of the catalog
/// prunes the list, so no xid stays in it long enough to wrap around.
/// </summary>
internal sealed class RecentCommits
{
    private const int PruneAt = 20_000;

    private readonly List<uint> _xids = [];

    public bool IsLong => _xids.Count >= PruneAt;

    public void Add(uint xid)
    {
        lock (_xids)
            _xids.Add(xid);
    }

    /// <summary>Forgets the transactions that a snapshot sees. Returns the oldest of the rest, or null if none is left.</summary>
    public uint? OldestUnseenBy(Visibility snapshot)
    {
        lock (_xids)
        {
            _xids.RemoveAll(snapshot.Sees);
            return _xids.Count > 0 ? _xids[0] : null;
        }
    }
}
