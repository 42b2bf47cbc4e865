namespace CdcService.Replication;

/// <summary>Which transactions a query's snapshot sees: the text of <c>pg_current_snapshot()</c>, cut to the stream's 32-bit xids.</summary>
internal sealed class Visibility
{
    private readonly uint _firstUnstarted;
    private readonly HashSet<uint> _inProgress;

    public Visibility(string snapshot)
    {
        var parts = snapshot.Split(':');
        _firstUnstarted = Xid(parts[1]);
        _inProgress = [.. parts[2].Split(',', StringSplitOptions.RemoveEmptyEntries).Select(Xid)];

        static uint Xid(string text) => unchecked((uint)ulong.Parse(text, provider: null));
    }

    public static async Task WaitForAsync(SourceDatabase database, uint xid, CancellationToken cancellationToken)
    {
        var backoff = new Backoff(TimeSpan.FromMilliseconds(2), TimeSpan.FromSeconds(1));
        while (!(await database.QueryAsync("select pg_current_snapshot()::text", [], row => new Visibility(row.GetString(0)), cancellationToken))[0].Sees(xid))
            await Task.Delay(backoff.Next(), cancellationToken);
    }

    /// <summary>Whether the snapshot sees a top-level transaction that is known to have committed.</summary>
    public bool Sees(uint xid) => !Xids.AtOrAfter(xid, _firstUnstarted) && !_inProgress.Contains(xid);
}
