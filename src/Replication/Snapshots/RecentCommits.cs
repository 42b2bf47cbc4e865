namespace CdcService.Replication;

/// <summary>The transactions that the stream has sent, and that queries are not yet known to see.</summary>
internal sealed class RecentCommits
{
    private const int PruneAt = 20_000;

    private readonly List<uint> _xids = [];
    private bool _isSeeded;

    public uint Oldest => _xids[0];

    public bool IsLong => _xids.Count >= PruneAt;

    /// <summary>
    /// An earlier run may have sent a transaction that is invisible even now. Only a wait for a synchronous standby lasts
    /// that long, and then any open transaction could be that one.
    /// </summary>
    public async Task SeedAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        if (_isSeeded)
            return;
        _xids.AddRange(await MaybeInvisibleAsync(database, cancellationToken));
        _isSeeded = true;
    }

    /// <summary>Waits until queries see all that another process may have sent.</summary>
    public static async Task WaitForEarlierRunsAsync(SourceDatabase database, CancellationToken cancellationToken) =>
        await Visibility.WaitForAsync(database, await MaybeInvisibleAsync(database, cancellationToken), cancellationToken);

    /// <summary>Only the stream's reader calls this, and others look only while it is paused.</summary>
    public void Add(uint xid) => _xids.Add(xid);

    public bool AreAllSeenBy(Visibility snapshot)
    {
        _xids.RemoveAll(snapshot.Sees);
        return _xids.Count == 0;
    }

    private static Task<List<uint>> MaybeInvisibleAsync(SourceDatabase database, CancellationToken cancellationToken) => database.QueryAsync(
        """
        select transactionid::text::oid from pg_locks
        where locktype = 'transactionid' and granted and mode = 'ExclusiveLock' and current_setting('synchronous_standby_names') <> '' and not pg_is_in_recovery()
          and virtualtransaction in (select virtualtransaction from pg_locks join pg_database d on d.oid = database where d.datname = current_database())
        """,
        [], row => row.GetOid(0), cancellationToken);
}
