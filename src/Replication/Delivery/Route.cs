using System.Runtime.CompilerServices;
using CdcService.Replication.Events;
using CdcService.Replication.Rules;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>Picks one sink's changes out of each buffer, skips those that it already has, and queues the rest as slices.</summary>
internal sealed class Route(SinkRegistration sink, SinkQueue queue, Checkpoint start)
{
    private readonly SinkRules? _rules = sink.Rules.IsEmpty ? null : sink.Rules;

    // The last slice stays here until it is known whether its last change ends a transaction for this sink.
    private Slice? _open;
    private Lsn? _transaction;
    private TransactionCount? _count;
    private Lsn _resumeAfterTransaction;
    private Checkpoint _handled = start;

    // Boxed, so that another task never reads half of an old one and half of a new.
    private StrongBox<Checkpoint> _queued = new(start);

    public string Name => sink.Name;

    public SinkQueue Queue => queue;

    /// <summary>What the sink will have acknowledged once its queue is empty.</summary>
    public Checkpoint Queued => _queued.Value;

    /// <summary>The last change that was queued. Unlike <see cref="Queued"/>, it does not move while the sink gets nothing.</summary>
    public Bookmark Given { get; set; } = new(default, start.Last);

    /// <summary>How long other sinks have waited for this one since its queue was last empty.</summary>
    public TimeSpan HeldOthersUp { get; set; }

    public TableAdmission Admission { get; init; } = new(sink);

    /// <summary>Is shown each update that leaves the sink without the whole row, even one that it has had, and where a stream would meet it again.</summary>
    public Action<Change, Lsn>? OnIncomplete { get; init; }

    /// <param name="buffer">The changes, which may repeat ones that were offered before.</param>
    /// <param name="reached">How far the stream is handled with them.</param>
    /// <param name="isMidTransaction">Whether the last change's transaction may go on in the next buffer.</param>
    public void Offer(ChangeBuffer buffer, Checkpoint reached, bool isMidTransaction)
    {
        var isOpenFromThisBuffer = false;
        long unchargedWeight = buffer.Weight;
        for (var i = 0; i < buffer.Count; i++)
        {
            ref readonly var record = ref buffer[i];
            var transaction = record.Transaction.Xid != 0 ? record.Position.Lsn : default(Lsn?);
            if (_transaction != transaction)
                EndTransaction();
            if (!Admission.Admits(record, isNew: record.Position > _handled.Last))
                continue;
            var routed = OperationOf(buffer, i);
            if (record.HasUnchanged || (routed is null && record.Operation == Operation.Update))
                OnIncomplete?.Invoke(new Change(buffer, i), _handled.Resume);
            if (routed is not { } operation)
                continue;
            var startsTransaction = _transaction != transaction;
            if (sink.CountsTransactions)
                _count = transaction is null ? null : new TransactionCount(startsTransaction ? null : _count, record.Table, record.KeyChanged && operation == Operation.Update ? 2 : 1);
            (_transaction, _resumeAfterTransaction) = (transaction, record.ResumeAfter);
            if (record.Position <= _handled.Last)
                continue;

            if (_open is null || !isOpenFromThisBuffer || _open.Weight + record.Weight > sink.BatchBytes)
            {
                Enqueue();
                _open = new Slice();
                isOpenFromThisBuffer = true;
            }

            _open.Add(buffer, i, startsTransaction, _count);
            _open.Cost += record.Weight;
            unchargedWeight -= record.Weight;
            _handled = _handled.Max(new Checkpoint(transaction is null ? record.ResumeAfter : default, record.Position));
        }

        if (isOpenFromThisBuffer)
            _open!.Cost += unchargedWeight;
        if (!isMidTransaction)
            EndTransaction();
        if (_transaction is not null)
            return;
        _handled = _handled.Max(reached);
        if (_handled != Queued)
            _open ??= new Slice();
        Enqueue();
    }

    /// <summary>Queues events that are not from the log. They move no checkpoint, and come between two transactions.</summary>
    public void OfferCopied(ChangeBuffer buffer)
    {
        for (var i = 0; i < buffer.Count; i++)
        {
            if (OperationOf(buffer, i) is null)
                continue;
            if (_open?.Weight + buffer[i].Weight > sink.BatchBytes)
                Enqueue();
            _open ??= new Slice();
            _open.Add(buffer, i, startsTransaction: false);
        }

        // The buffer stays alive however few of its rows pass the rules.
        _open?.Cost += buffer.Weight;
        Enqueue();
    }

    /// <summary>Forgets a transaction that was cut off. The next stream offers it again from its start.</summary>
    public void Interrupt()
    {
        _open?.Dispose();
        (_open, _transaction, _handled) = (null, null, Queued);
    }

    /// <summary>
    /// Goes back to just after the last change that was queued, as far as the slot allows. The log in between had nothing
    /// for this sink, but a server that lost the end of its log may have written it anew.
    /// </summary>
    public Checkpoint Rewind(Lsn slot)
    {
        var afterLast = new Checkpoint(Given.Last.Lsn, Given.Last with { Sequence = 0 });
        _queued = new(Queued.Min(afterLast.Max(Checkpoint.At(slot))));
        Interrupt();
        queue.Limit(Queued);
        return Queued;
    }

    private Operation? OperationOf(ChangeBuffer buffer, int index) => _rules is null ? buffer[index].Operation : _rules.OperationOf(new Change(buffer, index));

    private void EndTransaction()
    {
        if (_transaction is null)
            return;
        if (_open?.Changes is { Count: > 0 } changes)
            changes[changes.Count - 1] = changes[changes.Count - 1] with { EndsTransaction = true };
        _handled = _handled.Max(new Checkpoint(_resumeAfterTransaction, default));
        _transaction = null;
    }

    private void Enqueue()
    {
        if (_open is null)
            return;
        if (_open.Changes.Count > 0)
            Given = Given.After(_open.Changes.Span);
        _open.After = _handled;
        _queued = new(_handled);
        queue.Add(_open);
        _open = null;
    }
}
