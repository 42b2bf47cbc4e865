using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>Which transactions a query's snapshot sees: the text of <c>pg_current_snapshot()</c>, cut to the stream's 32-bit xids.</summary>
internal sealed class Visibility
{
    private readonly uint _oldestRunning;
    private readonly uint _firstUnfinished;
    private readonly HashSet<uint> _running;

    public Visibility(string snapshot)
    {
        var parts = snapshot.Split(':');
        (_oldestRunning, _firstUnfinished) = (Xid(parts[0]), Xid(parts[1]));
        _running = [.. parts[2].Split(',', StringSplitOptions.RemoveEmptyEntries).Select(Xid)];

        static uint Xid(string text) => unchecked((uint)ulong.Parse(text, provider: null));
    }

    /// <summary>On a standby the text lists no running transactions. How far it had replayed just before and after the snapshot stands in for that.</summary>
    public (Lsn Before, Lsn After)? Replayed { get; init; }

    public static async Task<Visibility> NowAsync(SourceDatabase database, CancellationToken cancellationToken) =>
        (await database.QueryAsync("select pg_current_snapshot()::text", [], row => new Visibility(row.GetString(0)), cancellationToken))[0];

    /// <summary>A commit is decoded a moment before queries see it, or long before if it waits for a synchronous standby.</summary>
    public static async Task WaitForAsync(SourceDatabase database, IReadOnlyCollection<uint> xids, CancellationToken cancellationToken)
    {
        var backoff = new Backoff(TimeSpan.FromMilliseconds(2), TimeSpan.FromSeconds(1));
        IDisposable? wait = null;
        try
        {
            while (xids.FirstOrDefault((await NowAsync(database, cancellationToken)).Misses) is not 0 and var unseen)
            {
                wait ??= database.Waits.Begin(WaitFor(unseen));
                await Task.Delay(backoff.Next(), cancellationToken);
            }
        }
        finally
        {
            wait?.Dispose();
        }
    }

    public static string WaitFor(uint xid) =>
        $"cdc waits for the transaction {xid}, which may be committed and waiting for a synchronous standby. Check the standbys in pg_stat_replication.";

    /// <summary>Whether the snapshot sees a top-level transaction that is known to have ended. An xid that is far from its own is from an earlier wraparound.</summary>
    public bool Sees(uint xid) => !Xids.IsSoonAfter(xid, _firstUnfinished) && !_running.Contains(xid);

    public bool Misses(uint xid) => !Sees(xid);

    /// <summary>Null when that cannot be told.</summary>
    public bool? Sees(Transaction transaction)
    {
        if (Replayed is not { } replayed || !Sees(transaction.Xid))
            return Sees(transaction.Xid);
        if (transaction.CommitLsn < replayed.Before || !Xids.AtOrAfter(transaction.Xid, _oldestRunning))
            return true;
        return transaction.CommitLsn > replayed.After ? false : null;
    }
}
