using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Which transactions a query's snapshot sees. It is parsed from the text of <c>pg_current_snapshot()</c>, with the xids
/// cut to the 32 bits that the stream uses.
/// </summary>
internal sealed class Visibility
{
    private readonly uint _oldestRunning;
    private readonly uint _firstUnfinished;
    private readonly HashSet<uint> _running;

    public Visibility(string snapshot)
    {
        var parts = snapshot.Split(':');
        _oldestRunning = Xid(parts[0]);
        _firstUnfinished = Xid(parts[1]);
        _running = [.. parts[2].Split(',', StringSplitOptions.RemoveEmptyEntries).Select(Xid)];

        static uint Xid(string text) => unchecked((uint)ulong.Parse(text, provider: null));
    }

    /// <summary>
    /// How far a standby had replayed just before and just after the snapshot. On a standby the snapshot's text lists no
    /// running transactions, so these positions stand in for that list.
    /// </summary>
    public (Lsn Before, Lsn After)? Replayed { get; init; }

    public static async Task<Visibility> NowAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var rows = await database.QueryAsync(
            "select pg_current_snapshot()::text", [], row => new Visibility(row.GetString(0)), cancellationToken);
        return rows[0];
    }

    /// <summary>
    /// Waits until queries see all of these transactions. A commit is decoded a moment before queries see it, or long
    /// before if it waits for a synchronous standby.
    /// </summary>
    public static Task WaitForAsync(SourceDatabase database, IReadOnlyCollection<uint> xids, CancellationToken cancellationToken) =>
        WaitForAsync(database, xids, givesUp: null, cancellationToken);

    /// <summary>The same, but it ends early if <paramref name="givesUp"/>, which is asked before each pause, returns true.</summary>
    public static async Task WaitForAsync(
        SourceDatabase database,
        IReadOnlyCollection<uint> xids,
        Func<CancellationToken, Task<bool>>? givesUp,
        CancellationToken cancellationToken)
    {
        var backoff = new Backoff(TimeSpan.FromMilliseconds(2), TimeSpan.FromSeconds(1));
        IDisposable? wait = null;
        try
        {
            while (true)
            {
                var now = await NowAsync(database, cancellationToken);
                var unseen = xids.FirstOrDefault(now.Misses);
                if (unseen == 0 || (givesUp is not null && await givesUp(cancellationToken)))
                    return;
                wait ??= database.Waits.Begin(WaitFor(unseen));
                await Task.Delay(backoff.Next(), cancellationToken);
            }
        }
        finally
        {
            wait?.Dispose();
        }
    }

    /// <summary>
    /// The same, for a sink. If cdc is itself a synchronous standby, a commit becomes visible only after the sink has acknowledged it,
    /// so waiting would hang the application's commits for good. It then returns at once, with the transactions that are not seen.
    /// </summary>
    public static async Task<HashSet<uint>> WaitUnlessAwaitedAsync(
        SourceDatabase database, IReadOnlyCollection<uint> xids, CancellationToken cancellationToken)
    {
        var isAwaited = false;
        await WaitForAsync(database, xids, IsAwaitedAsync, cancellationToken);
        if (!isAwaited)
            return [];
        var now = await NowAsync(database, cancellationToken);
        return [.. xids.Where(now.Misses)];

        async Task<bool> IsAwaitedAsync(CancellationToken token)
        {
            var standbys = await SynchronousStandbys.ReadAsync(database, token);
            isAwaited = standbys.AreAskedFor;
            return isAwaited;
        }
    }

    /// <summary>The message that tells the operator which transaction cdc is waiting for.</summary>
    public static string WaitFor(uint xid) =>
        $"cdc waits for the transaction {xid}, which may be committed and waiting for a synchronous standby. "
        + "Check the standbys in pg_stat_replication.";

    /// <summary>
    /// Whether the snapshot sees a top-level transaction that is known to have ended. An xid that is far from the
    /// snapshot's own xids is from before an earlier wraparound, and so is seen.
    /// </summary>
    public bool Sees(uint xid) => !Xids.IsSoonAfter(xid, _firstUnfinished) && !_running.Contains(xid);

    public bool Misses(uint xid) => !Sees(xid);

    /// <summary>Whether the snapshot sees a committed transaction. Returns null if that cannot be told, as may be on a standby.</summary>
    public bool? Sees(Transaction transaction)
    {
        if (Replayed is not { } replayed || !Sees(transaction.Xid))
            return Sees(transaction.Xid);
        if (transaction.CommitLsn < replayed.Before || !Xids.AtOrAfter(transaction.Xid, _oldestRunning))
            return true;
        return transaction.CommitLsn > replayed.After ? false : null;
    }
}
