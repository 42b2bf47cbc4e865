using System.Runtime.InteropServices;
using CdcService.Replication.Catalog;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Transactions;

/// <summary>
/// Holds one transaction's changes, as raw messages, until it commits. Every transaction passes through a spool, whether
/// the server streamed it or not, so ordinals and context come out the same either way.
/// </summary>
internal sealed class TransactionSpool(SpoolSpace space, bool isStreamed) : IDisposable
{
    private const int NoRelation = -1;

    private readonly SpoolStorage _storage = new(space);
    private readonly List<Relation> _relations = [];
    private readonly Dictionary<Relation, int> _relationIndexes = [];

    // Where each subtransaction's changes start, in the order of their xids. Rolling one back also rolls back all later ones.
    private readonly Stack<Savepoint> _savepoints = new();
    private long _firstContextAt;
    private bool _endsWithMessage;

    /// <summary>Whether the server sends the transaction before it commits, in which case each message carries an xid.</summary>
    public bool IsStreamed => isStreamed;

    /// <summary>The Relation messages of a streamed transaction. Other transactions do not see them until it commits.</summary>
    public Dictionary<uint, Relation> OwnRelations { get; } = [];

    /// <summary>The relations that the changes refer to.</summary>
    public List<Relation> Relations => _relations;

    /// <summary>The transaction, once it has committed.</summary>
    public Transaction Transaction { get; private set; }

    public ReplicationOrigin? Origin { get; set; }

    /// <summary>The content of the first <c>cdc.context</c> message. It also applies to the changes ahead of that message.</summary>
    public byte[]? FirstContext { get; private set; }

    public void AddChange(ReadOnlySpan<byte> message, Lsn lsn, Relation relation, uint subXid)
    {
        if (BeginsSubtransaction(subXid))
            _savepoints.Push(new Savepoint(subXid, _endsWithMessage, _storage.Length));
        ref var index = ref CollectionsMarshal.GetValueRefOrAddDefault(_relationIndexes, relation, out var known);
        if (!known)
        {
            index = _relations.Count;
            _relations.Add(relation);
        }

        Add(message, lsn, index);
    }

    public void AddMessage(ReadOnlySpan<byte> message, LogicalMessage decoded)
    {
        if (FirstContext is null && decoded.Prefix.SequenceEqual(TransactionContext.Prefix))
        {
            FirstContext = decoded.Content.ToArray();
            _firstContextAt = _storage.Length;
        }

        Add(message, decoded.Lsn, NoRelation);
    }

    /// <summary>
    /// Drops a subtransaction's changes. Returns false if that cannot be done exactly: the server labels a logical message
    /// with the top-level xid, so a message just ahead of the dropped changes may or may not belong to the subtransaction.
    /// </summary>
    public bool TryRollBack(uint subXid)
    {
        while (_savepoints.TryPeek(out var savepoint) && Xids.AtOrAfter(savepoint.Xid, subXid))
        {
            _savepoints.Pop();
            _storage.Truncate(savepoint.Offset);
            _endsWithMessage = savepoint.FollowsMessage;
        }

        if (_firstContextAt >= _storage.Length)
            FirstContext = null;
        return !_endsWithMessage;
    }

    public void Commit(uint xid, Lsn commitLsn, DateTime committedAt, Lsn endLsn, Lsn previousEndLsn)
    {
        Transaction = new Transaction(xid, commitLsn, committedAt, Origin) { EndLsn = endLsn, PreviousEndLsn = previousEndLsn };
        _storage.BeginReading();
    }

    /// <summary>Reads the next message, which is valid until the next call. A logical message has no relation.</summary>
    public bool TryRead(out ReadOnlySpan<byte> message, out Lsn lsn, out Relation? relation)
    {
        var isThere = _storage.TryRead(out message, out lsn, out var index);
        relation = isThere && index != NoRelation ? _relations[index] : null;
        return isThere;
    }

    /// <summary>Empties the spool, so that it can take another transaction.</summary>
    public void Clear()
    {
        _storage.Clear();
        _relations.Clear();
        _relationIndexes.Clear();
        Origin = null;
        FirstContext = null;
    }

    public void Dispose() => _storage.Dispose();

    private bool BeginsSubtransaction(uint subXid) =>
        subXid != 0 && (!_savepoints.TryPeek(out var latest) || !Xids.AtOrAfter(latest.Xid, subXid));

    private void Add(ReadOnlySpan<byte> message, Lsn lsn, int relation)
    {
        _storage.Append(message, lsn, relation);
        _endsWithMessage = relation == NoRelation;
    }

    private readonly record struct Savepoint(uint Xid, bool FollowsMessage, long Offset);
}
