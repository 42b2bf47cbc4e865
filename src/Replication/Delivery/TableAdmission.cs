using System.Runtime.CompilerServices;
using CdcService.Replication.Catalog;
using CdcService.Replication.Events;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Decides whether a sink gets a table's changes, once for each shape of the table. It also reports the shapes and truncates
/// that are new to the sink, so that they can be compared with the catalog at the next poll.
/// </summary>
/// <param name="sink">The sink.</param>
/// <param name="backfillState">Gets the reports. Null for a stream that goes to no destination.</param>
/// <param name="catalog">Describes the backfill state's tables.</param>
internal sealed class TableAdmission(SinkRegistration sink, BackfillState? backfillState = null, TableCatalog? catalog = null)
{
    private readonly ConditionalWeakTable<Table, Verdict> _verdicts = [];
    private Verdict? _last;

    /// <summary>Whether the sink takes a change, before its rules are applied.</summary>
    /// <param name="record">A change.</param>
    /// <param name="isNew">False if the sink has had the change, which comes again only because the stream started earlier.</param>
    public bool Admits(in ChangeRecord record, bool isNew)
    {
        if (record.Table is not { } table)
            return sink.TakesMessages;
        if (record.Operation == Operation.Ddl)
            return sink.TakesDdl && sink.Lists(table);
        if (_last?.Table != table)
            _last = _verdicts.GetOrAdd(table, Decide, sink);
        if (isNew && _last.IsListed && (!_last.IsReported || record.Operation == Operation.Truncate))
            Report(_last, record);
        return _last.IsTaken;
    }

    private static Verdict Decide(Table table, SinkRegistration sink) => new(table, sink.Lists(table), sink.Takes(table));

    private void Report(Verdict verdict, in ChangeRecord record)
    {
        var isFirst = !verdict.IsReported;
        verdict.IsReported = true;
        if (backfillState is null)
            return;
        var table = verdict.Table;
        var transaction = record.Transaction;
        var known = backfillState.Tables.GetValueOrDefault(table.Oid);
        if (record.Operation == Operation.Truncate && (known is null || known.IsPartitioned() || known.Membership == 0))
        {
            var truncate = new SentTruncate(transaction.Xid, transaction.CommitLsn);
            backfillState.Update(() => backfillState.Evidence.Add(table.Oid, truncate));
        }

        if (!isFirst)
            return;
        var shape = SentShape.Of(sink.Name, table, transaction, isPassedOver: !verdict.IsTaken);
        var isAsKnown = known is not null && IsAsKnown(shape, known);
        backfillState.UpdateIf(() => backfillState.Evidence.Add(shape, isAsKnown));
    }

    /// <summary>Whether a shape from the stream agrees with the table as it was last read from the catalog.</summary>
    private bool IsAsKnown(SentShape shape, PublishedTable known)
    {
        if (known.QuotedName() != shape.Name)
            return false;
        if (shape.IsPassedOver)
            return !sink.Takes(known, catalog!);
        var isKnownAsFull = known.Identity == (char)ReplicaIdentity.Full;
        return shape.IsFull == isKnownAsFull && !shape.DifferencesFrom(known, catalog!.Describe(known)).Any();
    }

    private sealed record Verdict(Table Table, bool IsListed, bool IsTaken)
    {
        public bool IsReported { get; set; }
    }
}
