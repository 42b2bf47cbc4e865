using System.Collections.Concurrent;
using CdcService.Replication.Connections;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Tracks the open transactions that a copy must wait for. Only the copy of a table that one of them has written waits.
/// </summary>
internal sealed class OpenWriters
{
    // Lists the open transactions with the relations that they have written. If $1 is true, it lists only those that may be
    // waiting for a synchronous standby. Only a member of pg_read_all_stats can see what another role's session waits for.
    // Without that right, any writer may be the one that waits, so all are listed.
    private const string Query = """
        with locks as materialized (select * from pg_locks where granted)
        select own.transactionid::text::oid, array_agg(distinct written.relation)
        from locks own join locks written using (virtualtransaction)
        where own.locktype = 'transactionid' and own.mode = 'ExclusiveLock' and not pg_is_in_recovery()
          and written.locktype = 'relation' and written.mode in ('RowExclusiveLock', 'AccessExclusiveLock')
          and written.database = (select oid from pg_database where datname = current_database())
          and (not $1 or (current_setting('synchronous_standby_names') <> '' and not exists (
              select from pg_stat_activity a where a.pid = own.pid and a.state is not null and a.wait_event is distinct from 'SyncRep')))
        group by 1
        """;

    private readonly ConcurrentDictionary<uint, (HashSet<uint> Tables, string Why)> _writers = new();
    private bool _hasLooked;

    public bool IsEmpty => _writers.IsEmpty;

    /// <summary>
    /// Notes the transactions that an earlier run may have sent, although queries do not see them even now. Only a commit
    /// that waits for a synchronous standby stays invisible for that long. Calls after the first do nothing.
    /// </summary>
    public async Task FindCommittingAsync(SourceDatabase database, bool hasEarlierRun, CancellationToken cancellationToken)
    {
        const string Why = "may be committed and waiting for a synchronous standby. "
            + "If it is only long, GRANT pg_read_all_stats to cdc's role lets cdc see that";
        if (!_hasLooked && hasEarlierRun)
        {
            foreach (var (xid, tables) in await ListAsync(database, onlyCommitting: true, cancellationToken))
                _writers[xid] = ([.. tables], Why);
        }

        _hasLooked = true;
    }

    /// <summary>
    /// Notes the open transactions that have written to a table's partitions. A table with many partitions is published
    /// without locking them, so what those transactions have written so far may never be streamed.
    /// </summary>
    public async Task FindWritersOfAsync(SourceDatabase database, PublishedTable table, CancellationToken cancellationToken)
    {
        var leaves = table.Leaves.Select(leaf => leaf.Oid).ToHashSet();
        var writers = await ListAsync(database, onlyCommitting: false, cancellationToken);
        foreach (var (xid, tables) in writers.Where(writer => leaves.Overlaps(writer.Tables)))
            _writers[xid] = ([.. tables], "may have written to it before it was published");
    }

    /// <summary>Forgets the transactions that a snapshot sees as ended.</summary>
    public void Forget(Visibility snapshot)
    {
        foreach (var xid in _writers.Keys.Where(snapshot.Sees))
            _writers.TryRemove(xid, out _);
    }

    /// <summary>Returns why a table cannot be read yet, as full sentences for the user, or null if it can be read.</summary>
    public string? WaitOf(PublishedTable table) =>
        _writers
            .Where(writer => writer.Value.Tables.Overlaps(PublishedTable.WithLeaves([table])))
            .Select(writer => $"Reading {table} waits for the transaction {writer.Key} to end, which {writer.Value.Why}.")
            .FirstOrDefault();

    /// <summary>Waits until all the given tables can be read.</summary>
    public async Task WaitForAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        while (!IsEmpty && FirstWait() is { } wait)
        {
            database.Waits.Set(this, wait);
            await Task.Delay(TimeSpan.FromMilliseconds(200), cancellationToken);
            Forget(await Visibility.NowAsync(database, cancellationToken));
        }

        database.Waits.Set(this, null);

        string? FirstWait() => tables.Select(WaitOf).FirstOrDefault(why => why is not null);
    }

    private static Task<List<(uint Xid, uint[] Tables)>> ListAsync(
        SourceDatabase database, bool onlyCommitting, CancellationToken cancellationToken) =>
        database.QueryAsync(Query, [onlyCommitting], row => (row.GetOid(0), row.GetFieldValue<uint[]>(1)), cancellationToken);
}
