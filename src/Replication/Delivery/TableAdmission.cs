using System.Runtime.CompilerServices;
using CdcService.Replication.Catalog;
using CdcService.Replication.Events;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>Decides once for each shape of a table whether a sink gets its changes, and reports the shapes and truncates that the sink has not had before.</summary>
/// <param name="sink">The sink.</param>
/// <param name="backfillState">Gets the reports. Null for a stream that goes to no destination.</param>
/// <param name="catalog">Describes the backfill state's tables.</param>
internal sealed class TableAdmission(SinkRegistration sink, BackfillState? backfillState = null, TableCatalog? catalog = null)
{
    private readonly ConditionalWeakTable<Table, Verdict> _verdicts = [];
    private Verdict? _last;

    /// <param name="record">A change.</param>
    /// <param name="isNew">If not, the sink has had it, and it comes again only since the stream started earlier.</param>
    public bool Admits(in ChangeRecord record, bool isNew)
    {
        if (record.Table is not { } table)
            return sink.TakesMessages;
        if (record.Operation == Operation.Ddl)
            return sink.TakesDdl && sink.Lists(table);
        if (_last?.Table != table)
            _last = _verdicts.GetOrAdd(table, static (table, sink) => new Verdict(table, sink.Lists(table), sink.Takes(table)), sink);
        if (isNew && _last.IsListed && (!_last.IsReported || record.Operation == Operation.Truncate))
            Report(_last, record);
        return _last.IsTaken;
    }

    private void Report(Verdict verdict, in ChangeRecord record)
    {
        var isFirst = !verdict.IsReported;
        verdict.IsReported = true;
        if (backfillState is null)
            return;
        var (table, transaction) = (verdict.Table, record.Transaction);
        var known = backfillState.Tables.GetValueOrDefault(table.Oid);
        if (record.Operation == Operation.Truncate && (known is null || known.IsPartitioned() || known.Membership == 0))
            backfillState.Update(() => backfillState.Evidence.Add(table.Oid, new SentTruncate(transaction.Xid, transaction.CommitLsn)));
        if (!isFirst)
            return;
        var shape = SentShape.Of(sink.Name, table, transaction, isPassedOver: !verdict.IsTaken);
        var isAsKnown = known is not null && known.QuotedName() == shape.Name && (shape.IsPassedOver
            ? !sink.Takes(known, catalog!)
            : shape.IsFull == (known.Identity == (char)ReplicaIdentity.Full) && !shape.DifferencesFrom(known, catalog!.Describe(known)).Any());
        backfillState.UpdateIf(() => backfillState.Evidence.Add(shape, isAsKnown));
    }

    private sealed record Verdict(Table Table, bool IsListed, bool IsTaken)
    {
        public bool IsReported { get; set; }
    }
}
