namespace CdcService.Replication;

/// <summary>The committed transaction that a <see cref="Change"/> is part of.</summary>
public readonly struct Transaction
{
    internal Transaction(uint xid, Lsn commitLsn, DateTime committedAt, string? origin) =>
        (Xid, CommitLsn, CommittedAt, Origin) = (xid, commitLsn, committedAt, origin);

    /// <summary>The server's 32-bit transaction id. It wraps around, so it neither orders nor identifies for long.</summary>
    public uint Xid { get; }

    /// <summary>Where the commit record starts. It identifies and orders transactions.</summary>
    public Lsn CommitLsn { get; }

    /// <summary>The commit time by the server's clock, in UTC.</summary>
    public DateTime CommittedAt { get; }

    /// <summary>The replication origin, when the transaction was itself replicated from elsewhere.</summary>
    public string? Origin { get; }
}
