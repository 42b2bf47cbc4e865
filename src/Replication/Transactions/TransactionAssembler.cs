using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Transactions;

/// <summary>A streamed transaction cannot be put together exactly, and must be read again without streaming.</summary>
internal sealed class StreamingUnsafeException(string cause) : Exception($"a transaction {cause}");

/// <summary>What a message has completed: a transaction, or a logical message that is outside any transaction.</summary>
/// <param name="EndLsn">Where it ends in the WAL.</param>
/// <param name="Transaction">The committed transaction. It is null for a logical message, whose bytes the caller still holds.</param>
internal readonly record struct Completed(Lsn EndLsn, TransactionSpool? Transaction);

/// <summary>
/// Sorts one connection's messages into transactions, and returns each transaction when it commits. Its only I/O is that
/// of the spools.
/// </summary>
/// <param name="space">Where open transactions are kept.</param>
/// <param name="deliveredUpTo">The position up to which every sink has been given all changes.</param>
/// <param name="start">Where the stream starts.</param>
internal sealed class TransactionAssembler(SpoolSpace space, Position deliveredUpTo, Lsn start = default) : IDisposable
{
    private const int MostRelations = 200_000;

    private readonly Dictionary<uint, Relation> _relations = [];
    private readonly Dictionary<uint, TransactionSpool> _streamed = [];
    private readonly Dictionary<uint, (TransactionSpool Spool, Lsn PrepareLsn)> _prepared = [];
    private readonly TransactionSpool _ordinary = new(space, isStreamed: false);
    private Dictionary<uint, TypeMessage> _typeNames = [];
    private Relation? _justDescribed;
    private TransactionSpool? _open;
    private TransactionSpool? _committed;
    private uint _xid;
    private Lsn _lastEnd = start;

    /// <summary>Whether a transaction, or a segment of one, has begun and not ended.</summary>
    public bool IsOpen => _open is not null;

    /// <summary>Whether the server has sent part of a transaction that has not ended yet.</summary>
    public bool HasStreamed => _streamed.Count > 0;

    public bool IsInSegment => _open is { IsStreamed: true };

    /// <summary>
    /// Where a new connection must start to get everything after <paramref name="handled"/>. The server sends a prepared
    /// transaction again only if the start is not past its PREPARE.
    /// </summary>
    public Lsn ResumePoint(Lsn handled)
    {
        foreach (var prepared in _prepared.Values)
            handled = Lsn.Min(handled, prepared.PrepareLsn);
        return handled;
    }

    /// <summary>Takes the next message. A transaction that it returns must be read before the next call.</summary>
    public Completed? Accept(ReadOnlySpan<byte> message, Lsn lsn = default)
    {
        ReleaseCommitted();
        var kind = MessageReader.KindOf(message);
        if (_open is not { } open)
            return AcceptBetween(kind, message);

        var streamed = open.IsStreamed;
        switch (kind)
        {
            case MessageKind.Insert or MessageKind.Update or MessageKind.Delete:
                // Rows are decoded only at the commit. All three messages begin with the fields that are needed now.
                var reader = new MessageReader(message, kind);
                var subXid = SubXid(reader.StreamedXid(streamed));
                var changed = RelationOf(open, reader.UInt32("relation OID"), kind);
                if (_justDescribed is not null)
                    NotePartition(changed);
                open.AddChange(message, lsn, changed, subXid);
                return null;
            case MessageKind.Truncate:
                var truncate = TruncateMessage.Decode(message, streamed);
                _justDescribed = null;
                foreach (var id in truncate.RelationIds)
                    open.AddChange(message[..1], lsn, RelationOf(open, id, kind), SubXid(truncate.Xid));
                return null;
            case MessageKind.Message:
                open.AddMessage(message, LogicalMessage.Decode(message, streamed));
                return null;
            case MessageKind.Type:
                var type = TypeMessage.Decode(message, streamed);
                _typeNames[type.TypeOid] = type;
                return null;
            case MessageKind.Relation:
                var relation = RelationMessage.Decode(message, streamed);
                var described = new Relation(relation, _typeNames);
                var relations = streamed ? open.OwnRelations : _relations;
                relations[relation.RelationId] = described;
                _justDescribed = described;
                _typeNames = [];
                return null;
            case MessageKind.Origin:
                var origin = OriginMessage.Decode(message);
                open.Origin = new ReplicationOrigin(origin.Name, origin.OriginLsn);
                return null;
            case MessageKind.Commit when open == _ordinary:
                var commit = CommitMessage.Decode(message);
                _open = null;
                return Commit(open, _xid, commit.CommitLsn, commit.EndLsn, commit.CommittedAt);
            case MessageKind.Prepare when open != _ordinary && !streamed:
                var prepare = PrepareMessage.Decode(message, streamed: false);
                _prepared[prepare.Xid] = (open, prepare.PrepareLsn);
                _open = null;
                return null;
            case MessageKind.StreamStop when streamed:
                StreamStopMessage.Decode(message);
                _open = null;
                return null;
            default:
                throw Unexpected(kind, "type", "is not expected inside a transaction");
        }
    }

    /// <summary>Names the table that a data message belongs to, for an error message. The first bytes of it are enough.</summary>
    public string SourceOf(ReadOnlySpan<byte> start)
    {
        var kind = MessageReader.KindOf(start);
        if (kind == MessageKind.Message || _open is null)
            return "a logical message";
        var reader = new MessageReader(start, kind);
        reader.StreamedXid(_open.IsStreamed);
        var relation = RelationOf(_open, reader.UInt32("relation OID"), kind).Message;
        return $"{relation.Schema}.{relation.Name}";
    }

    public void Dispose()
    {
        foreach (var spool in _streamed.Values)
            spool.Dispose();
        foreach (var prepared in _prepared.Values)
            prepared.Spool.Dispose();
        _ordinary.Dispose();
        _open?.Dispose();
        _committed?.Dispose();
    }

    private static PgOutputException Unexpected(MessageKind kind, string field, string problem)
    {
        var offset = field == "type" ? 0 : 1;
        return new PgOutputException(kind.ToString(), field, offset, problem);
    }

    /// <summary>Takes a message that arrives while no transaction or segment is open.</summary>
    private Completed? AcceptBetween(MessageKind kind, ReadOnlySpan<byte> message)
    {
        switch (kind)
        {
            case MessageKind.Begin when _relations.Count > MostRelations:
                // Within one connection neither the server nor cdc forgets a dropped table, so only reconnecting frees them.
                throw new SourceUnavailableException($"the stream has described over {MostRelations:N0} tables, and is renewed")
                {
                    IsExpected = true,
                };
            case MessageKind.Begin:
                _xid = BeginMessage.Decode(message).Xid;
                _open = _ordinary;
                return null;
            case MessageKind.Message when LogicalMessage.Decode(message, streamed: false) is { IsTransactional: false } lone:
                return new Completed(lone.Lsn, null);
            case MessageKind.StreamStart:
                var start = StreamStartMessage.Decode(message);
                if (start.IsFirstSegment)
                    _streamed.TryAdd(start.Xid, new TransactionSpool(space, isStreamed: true));
                if (!_streamed.TryGetValue(start.Xid, out var continued))
                    throw Unexpected(kind, "xid", "continues a transaction that never began");
                _xid = start.Xid;
                _open = continued;
                return null;
            case MessageKind.StreamAbort:
                Abort(StreamAbortMessage.Decode(message));
                return null;
            case MessageKind.StreamCommit:
                var commit = StreamCommitMessage.Decode(message);
                return Commit(EndStream(commit.Xid, kind), commit.Xid, commit.CommitLsn, commit.EndLsn, commit.CommittedAt);
            case MessageKind.BeginPrepare:
                _xid = BeginPrepareMessage.Decode(message).Xid;
                _open = new TransactionSpool(space, isStreamed: false);
                return null;
            case MessageKind.StreamPrepare:
                var prepare = PrepareMessage.Decode(message, streamed: true);
                _prepared[prepare.Xid] = (EndStream(prepare.Xid, kind), prepare.PrepareLsn);
                return null;
            case MessageKind.CommitPrepared:
                return CommitPrepared(CommitPreparedMessage.Decode(message));
            case MessageKind.RollbackPrepared:
                if (_prepared.Remove(RollbackPreparedMessage.Decode(message).Xid, out var rolledBack))
                    rolledBack.Spool.Dispose();
                return null;
            default:
                throw Unexpected(kind, "type", "is not expected outside a transaction");
        }
    }

    /// <summary>
    /// Records which partition a change is in, since the change itself names only the root. Ahead of a partition's first
    /// change, the server describes the root and then the partition, so the partition is the table that was described last.
    /// </summary>
    private void NotePartition(Relation changed)
    {
        if (_justDescribed != changed)
            changed.Partition = _justDescribed!.Message.RelationId;
        _justDescribed = null;
    }

    /// <summary>The xid of a change's subtransaction, or zero if the change belongs to the top-level transaction.</summary>
    private uint SubXid(uint xid) => xid == _xid ? 0 : xid;

    private Relation RelationOf(TransactionSpool spool, uint id, MessageKind kind)
    {
        if (spool.IsStreamed && spool.OwnRelations.TryGetValue(id, out var own))
            return own;
        if (_relations.TryGetValue(id, out var shared))
            return shared;
        throw Unexpected(kind, "relation OID", $"names {id}, which no Relation message described");
    }

    private Completed Commit(TransactionSpool spool, uint xid, Lsn commitLsn, Lsn endLsn, DateTime committedAt)
    {
        _committed = spool;
        spool.Commit(xid, commitLsn, committedAt, endLsn, _lastEnd);
        _lastEnd = endLsn;
        return new Completed(endLsn, spool);
    }

    private Completed? CommitPrepared(CommitPreparedMessage commit)
    {
        if (_prepared.Remove(commit.Xid, out var prepared))
            return Commit(prepared.Spool, commit.Xid, commit.CommitLsn, commit.EndLsn, commit.CommittedAt);

        // The stream may have resumed at another transaction's PREPARE, which lies between this one's PREPARE and its
        // commit. Then only the commit comes again, and the sinks already have the changes.
        if (new Position(commit.CommitLsn, 1) <= deliveredUpTo)
            return null;
        throw new CdcException(
            CdcErrorKind.Gap,
            $"The prepared transaction {commit.Xid} has committed, but another client of this slot confirmed its changes. "
            + ErrorPolicy.StartOver);
    }

    private TransactionSpool EndStream(uint xid, MessageKind kind)
    {
        if (!_streamed.Remove(xid, out var spool))
            throw Unexpected(kind, "xid", "ends a transaction that never began");

        // From Stream Commit on, the server counts the transaction's Relation messages as sent, so later transactions
        // rely on them.
        if (kind == MessageKind.StreamCommit)
        {
            foreach (var (id, relation) in spool.OwnRelations)
                _relations[id] = relation;
        }

        return spool;
    }

    private void Abort(StreamAbortMessage abort)
    {
        if (!_streamed.TryGetValue(abort.Xid, out var spool))
            return;
        if (abort.SubXid == abort.Xid)
        {
            _streamed.Remove(abort.Xid);
            spool.Dispose();
        }
        else if (!spool.TryRollBack(abort.SubXid))
        {
            throw new StreamingUnsafeException("rolled back to a savepoint next to a logical message");
        }
    }

    private void ReleaseCommitted()
    {
        if (_committed == _ordinary)
            _ordinary.Clear();
        else
            _committed?.Dispose();
        _committed = null;
    }
}
