using System.Collections.Concurrent;
using CdcService.Replication.Connections;

namespace CdcService.Replication.Catalog;

/// <summary>Open transactions that a copy of the tables which they have written must wait for. A copy of any other table need not.</summary>
internal sealed class OpenWriters
{
    // Another role's wait shows only to a member of pg_read_all_stats. Without that, any writer may be the one that waits.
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

    /// <summary>An earlier run may have sent a transaction that queries do not see even now. Only a wait for a synchronous standby lasts that long.</summary>
    public async Task FindCommittingAsync(SourceDatabase database, bool hasEarlierRun, CancellationToken cancellationToken)
    {
        foreach (var (xid, tables) in _hasLooked || !hasEarlierRun ? [] : await ListAsync(database, onlyCommitting: true, cancellationToken))
            _writers[xid] = ([.. tables], "may be committed and waiting for a synchronous standby. If it is only long, GRANT pg_read_all_stats to cdc's role lets cdc see that");
        _hasLooked = true;
    }

    /// <summary>A table with many partitions is published without locking them, so what their writers have done so far may never be streamed.</summary>
    public async Task FindWritersOfAsync(SourceDatabase database, PublishedTable table, CancellationToken cancellationToken)
    {
        var leaves = table.Leaves.Select(leaf => leaf.Oid).ToHashSet();
        foreach (var (xid, tables) in (await ListAsync(database, onlyCommitting: false, cancellationToken)).Where(writer => leaves.Overlaps(writer.Tables)))
            _writers[xid] = ([.. tables], "may have written to it before it was published");
    }

    public void Forget(Visibility snapshot)
    {
        foreach (var xid in _writers.Keys.Where(snapshot.Sees))
            _writers.TryRemove(xid, out _);
    }

    /// <summary>Why a table cannot be read yet, in sentences. Null if it can.</summary>
    public string? WaitOf(PublishedTable table) =>
        _writers.Where(writer => writer.Value.Tables.Overlaps(PublishedTable.WithLeaves([table])))
            .Select(writer => $"Reading {table} waits for the transaction {writer.Key} to end, which {writer.Value.Why}.")
            .FirstOrDefault();

    /// <summary>Waits until some tables can be read.</summary>
    public async Task WaitForAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        while (!IsEmpty && tables.Select(WaitOf).FirstOrDefault(why => why is not null) is { } wait)
        {
            database.Waits.Set(this, wait);
            await Task.Delay(TimeSpan.FromMilliseconds(200), cancellationToken);
            Forget(await Visibility.NowAsync(database, cancellationToken));
        }

        database.Waits.Set(this, null);
    }

    private static Task<List<(uint Xid, uint[] Tables)>> ListAsync(SourceDatabase database, bool onlyCommitting, CancellationToken cancellationToken) =>
        database.QueryAsync(Query, [onlyCommitting], row => (row.GetOid(0), row.GetFieldValue<uint[]>(1)), cancellationToken);
}
