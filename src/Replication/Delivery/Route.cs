using System.Runtime.CompilerServices;
using CdcService.Replication.Events;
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

    // The checkpoint is boxed so that it is replaced in one step, and another task never reads a half-written one.
    private StrongBox<Checkpoint> _queued = new(start);

    public string Name => sink.Name;

    public SinkQueue Queue => queue;

    /// <summary>What the sink will have acknowledged once its queue is empty.</summary>
    public Checkpoint Queued => _queued.Value;

    /// <summary>The last change that was queued. Unlike <see cref="Queued"/>, it does not move while the sink gets nothing.</summary>
    public Bookmark Given { get; set; } = new(default, start.Last);

    /// <summary>How long other sinks have waited for this one since its queue was last empty.</summary>
    public TimeSpan HeldOthersUp { get; set; }

    /// <summary>Null if the sink takes no joined documents.</summary>
    public SinkDocuments? Documents { get; init; }

    public TableAdmission Admission { get; init; } = new(sink);

    /// <summary>
    /// Is called for each update that leaves the sink without the whole row, even one that the sink has had before.
    /// The LSN is where a stream must start to meet that update again.
    /// </summary>
    public Action<Change, Lsn>? OnIncomplete { get; init; }

    /// <summary>Queues the sink's share of a buffer of streamed changes.</summary>
    /// <param name="buffer">The changes, which may repeat ones that were offered before.</param>
    /// <param name="reached">How far the stream has been handled, these changes included.</param>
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
            var taken = Take(buffer, i);
            if (taken is null && Documents?.DependOn(new Change(buffer, i)) != true)
                continue;

            // A change that the sink already has is skipped only after this, since it still counts in its transaction.
            var startsTransaction = _transaction != transaction;
            if (sink.CountsTransactions)
                _count = transaction is null ? null : CountOf(new Change(buffer, i), taken, startsTransaction);
            _transaction = transaction;
            _resumeAfterTransaction = record.ResumeAfter;
            if (record.Position <= _handled.Last)
                continue;

            if (_open is null || !isOpenFromThisBuffer || _open.Weight + record.Weight > sink.BatchBytes)
            {
                Enqueue();
                _open = new Slice();
                isOpenFromThisBuffer = true;
            }

            _open.Add(buffer, i, startsTransaction, _count, isHidden: taken is null);
            _open.Cost += record.Weight;
            unchargedWeight -= record.Weight;

            // Inside a transaction, the point to resume from stays where it is until the transaction ends.
            var resume = transaction is null ? record.ResumeAfter : default;
            _handled = _handled.Max(new Checkpoint(resume, record.Position));
        }

        // A slice keeps its whole buffer alive, so the last one is also charged for the changes that were left out.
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
            if (!new Change(buffer, i).AsksForDocument && OperationOf(buffer, i) is null)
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
        _open = null;
        _transaction = null;
        _handled = Queued;
    }

    /// <summary>
    /// Goes back to just after the last change that was queued, as far as the slot allows. The log in between had nothing
    /// for this sink, but a server that lost the end of its log may have written it anew.
    /// </summary>
    public Checkpoint Rewind(Lsn slot)
    {
        var afterLast = new Checkpoint(Given.Last.Lsn, Given.Last with { Sequence = 0 });
        var target = afterLast.Max(Checkpoint.At(slot));
        _queued = new(Queued.Min(target));
        Interrupt();
        queue.Limit(Queued);
        return Queued;
    }

    /// <summary>The operation that the sink gets a streamed change as, or null if it does not get it.</summary>
    private Operation? Take(ChangeBuffer buffer, int index)
    {
        ref readonly var record = ref buffer[index];
        if (!Admission.Admits(record, isNew: record.Position > _handled.Last))
            return null;
        var routed = OperationOf(buffer, index);
        if (record.HasUnchanged || (routed is null && record.Operation == Operation.Update))
            OnIncomplete?.Invoke(new Change(buffer, index), _handled.Resume);
        return routed ?? AsBoundary(record);
    }

    /// <summary>The operation that the sink gets a change as, or null if its rules leave the change out.</summary>
    private Operation? OperationOf(ChangeBuffer buffer, int index) =>
        _rules is null ? buffer[index].Operation : _rules.OperationOf(new Change(buffer, index));

    /// <summary>See <see cref="ChangeFormat.Counts"/>.</summary>
    private Operation? AsBoundary(in ChangeRecord record)
    {
        var isUnwritten = record is { Operation: Operation.Truncate, Transaction.Xid: not 0 }
            && sink.Format is { CountsTransactions: true } format
            && !format.Writes(Operation.Truncate);
        return isUnwritten && sink.Rules.SkippedOrigins.Count == 0 ? Operation.Truncate : null;
    }

    private TransactionCount CountOf(Change change, Operation? operation, bool startsTransaction)
    {
        // An update that changes the key counts twice, as a delete and an insert would.
        var events = change.Record.KeyChanged && operation == Operation.Update ? 2 : 1;
        var earlier = startsTransaction ? null : _count;
        return new TransactionCount(earlier, change.Table, sink.Format?.Counts(change) == false ? 0 : events);
    }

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
