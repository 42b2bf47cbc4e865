using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;
using CdcService.Replication.State;
using CdcService.Replication.Transactions;

namespace CdcService.Replication.Streaming;

/// <summary>Numbers the changes of committed transactions, packs them into buffers, and hands those to the dispatcher.</summary>
internal sealed class BufferFiller(
    SourceDatabase database, string slot, TableCatalog catalog, Dispatcher dispatcher, RecentCommits? sent, Lsn start) : IDisposable
{
    private readonly TransactionContext _contexts = new(database.Server.Encoding);
    private readonly DdlMessage _ddl = new(slot, catalog);
    private ChangeBuffer _buffer = new();
    private Checkpoint _dispatched = Checkpoint.At(start);
    private byte[]? _context;
    private long _ordinal;

    /// <summary>How far the stream has been handled, the open buffer included.</summary>
    public Checkpoint Reached { get; private set; } = Checkpoint.At(start);

    /// <summary>
    /// Adds the transaction that a message completed. If there is none, the message is a logical message from outside any
    /// transaction, and is added itself.
    /// </summary>
    public ValueTask AddAsync(Completed completed, ReadOnlySpan<byte> message, Lsn resume, CancellationToken cancellationToken)
    {
        if (completed.Transaction is { } spool)
            return AddAsync(spool, completed.EndLsn, resume, cancellationToken);
        var lone = LogicalMessage.Decode(message, streamed: false);
        if (!lone.Prefix.SequenceEqual(TransactionContext.Prefix))
        {
            var record = ChangeDecoder.DecodeMessage(_buffer, lone, new Position(lone.Lsn, 0));
            record.ResumeAfter = resume;
            _buffer.Add(record);
        }

        Advance(lone.Lsn, resume);
        return _buffer.IsFull ? FlushAsync(cancellationToken) : default;
    }

    /// <summary>Notes that everything up to <paramref name="handled"/> has been added.</summary>
    public void Advance(Lsn handled, Lsn resume) => Reached = Reached.Max(new Checkpoint(resume, new Position(handled, 0)));

    public ValueTask FlushAsync(CancellationToken cancellationToken) =>
        _buffer.Count > 0 || Reached != _dispatched ? FlushAsync(isMidTransaction: false, cancellationToken) : default;

    public void Dispose() => _buffer.Release();

    private async ValueTask AddAsync(TransactionSpool spool, Lsn endLsn, Lsn resume, CancellationToken cancellationToken)
    {
        foreach (var relation in spool.Relations)
        {
            if (!relation.IsSettled)
                await catalog.ResolveAsync(database, relation, spool.Transaction, cancellationToken);
        }

        // The list of sent transactions is pruned here once it is long, without waiting for the next poll.
        sent?.Add(spool.Transaction.Xid);
        if (sent?.IsLong == true)
            sent.OldestUnseenBy(await Visibility.NowAsync(database, cancellationToken));

        _ordinal = 0;
        _context = _contexts.ToJson(spool.FirstContext);
        while (!Fill(spool, resume))
        {
            var last = _buffer[_buffer.Count - 1].Position;
            Reached = Reached.Max(new Checkpoint(default, last));
            await FlushAsync(isMidTransaction: true, cancellationToken);
        }

        Advance(endLsn, resume);
    }

    private async ValueTask FlushAsync(bool isMidTransaction, CancellationToken cancellationToken)
    {
        await dispatcher.DispatchAsync(_buffer, Reached, isMidTransaction, cancellationToken);
        var sizes = _buffer.Used;
        _buffer.Release();
        _buffer = new ChangeBuffer(sizes);
        _dispatched = Reached;
    }

    /// <summary>Decodes a transaction's changes into the buffer. Returns true at its end, and false if the buffer is full first.</summary>
    private bool Fill(TransactionSpool spool, Lsn resume)
    {
        while (spool.TryRead(out var message, out var lsn, out var relation))
        {
            var position = new Position(spool.Transaction.CommitLsn, _ordinal + 1);
            ChangeRecord record;
            if (relation is { IsOwnTable: true })
            {
                _ordinal++;
                continue;
            }

            if (relation is not null)
            {
                record = ChangeDecoder.DecodeRow(_buffer, message, spool.IsStreamed, relation, position);
            }
            else
            {
                var logical = LogicalMessage.Decode(message, spool.IsStreamed);
                if (logical.Prefix.SequenceEqual(TransactionContext.Prefix))
                {
                    _context = _contexts.ToJson(logical.Content);
                    continue;
                }

                // A DDL message without a record comes from another pipeline's trigger. It takes a number, and is not sent.
                var isDdl = _ddl.TryDecode(_buffer, logical, position, out var ddl);
                if (isDdl && ddl is null)
                {
                    _ordinal++;
                    continue;
                }

                record = isDdl ? ddl!.Value : ChangeDecoder.DecodeMessage(_buffer, logical, position);
            }

            record.Transaction = spool.Transaction;
            record.Context = _context;
            record.ResumeAfter = resume;
            record.Lsn = lsn;
            _buffer.Add(record);
            _ordinal++;
            if (_buffer.IsFull)
                return false;
        }

        return true;
    }
}
