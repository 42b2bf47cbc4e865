using CdcService.Replication.Events;

namespace CdcService.Replication;

/// <summary>The committed transaction that a <see cref="Change"/> is part of.</summary>
public readonly struct Transaction
{
    private readonly ReplicationOrigin? _origin;

    internal Transaction(uint xid, Lsn commitLsn, DateTime committedAt, ReplicationOrigin? origin)
    {
        Xid = xid;
        CommitLsn = commitLsn;
        CommittedAt = committedAt;
        _origin = origin;
    }

    /// <summary>
    /// The server's 32-bit transaction id. It wraps around, so it cannot order transactions, or identify one for long.
    /// </summary>
    public uint Xid { get; }

    /// <summary>Where the commit record starts. It identifies and orders transactions.</summary>
    public Lsn CommitLsn { get; }

    /// <summary>Where the commit record ends.</summary>
    public Lsn EndLsn { get; internal init; }

    /// <summary>The <see cref="EndLsn"/> of the transaction that was streamed before this one, or else where the stream started.</summary>
    public Lsn PreviousEndLsn { get; internal init; }

    /// <summary>The commit time by the server's clock, in UTC.</summary>
    public DateTime CommittedAt { get; }

    /// <summary>The replication origin, when the transaction was itself replicated from elsewhere.</summary>
    public string? Origin => _origin?.Name;

    /// <summary>The transaction's commit LSN on its <see cref="Origin"/>.</summary>
    public Lsn? OriginLsn => _origin?.Lsn;
}
