using CdcService.Replication.Catalog;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Transactions;

/// <summary>Turns one data message into a change in a buffer, and works out what is known of its old row.</summary>
internal static class ChangeDecoder
{
    public static ChangeRecord DecodeMessage(ChangeBuffer buffer, LogicalMessage message, Position position)
    {
        var record = new ChangeRecord(Operation.Message, null, position) { After = buffer.Cells.Count };
        buffer.Cells.Add(buffer.Store(message.Prefix));
        buffer.Cells.Add(buffer.Store(message.Content));
        return record;
    }

    public static ChangeRecord DecodeRow(
        ChangeBuffer buffer, ReadOnlySpan<byte> message, bool streamed, Relation relation, Position position)
    {
        var table = relation.Table!;
        var kind = (MessageKind)message[0];
        switch (kind)
        {
            case MessageKind.Insert:
                // A publication's row filter can turn an update into an insert, so even an insert may have large values
                // that are marked as unchanged.
                var inserted = new ChangeRecord(Operation.Insert, table, position);
                inserted.After = Store(buffer, InsertMessage.Decode(message, streamed).New, table, kind, out inserted.HasUnchanged);
                return inserted;
            case MessageKind.Update:
                var update = UpdateMessage.Decode(message, streamed);
                var updated = new ChangeRecord(Operation.Update, table, position);
                updated.After = Store(buffer, update.New, table, kind, out updated.HasUnchanged);
                if (update.OldKind != OldRowKind.None)
                {
                    StoreOld(buffer, ref updated, update.Old, update.OldKind, relation, kind);
                    CompareWithOld(buffer, ref updated);
                }

                return updated;
            case MessageKind.Delete:
                var delete = DeleteMessage.Decode(message, streamed);
                var deleted = new ChangeRecord(Operation.Delete, table, position);
                StoreOld(buffer, ref deleted, delete.Old, delete.OldKind, relation, kind);
                return deleted;
            default:
                return new ChangeRecord(Operation.Truncate, table, position);
        }
    }

    /// <summary>Copies a row into the buffer, and returns the index of its first cell.</summary>
    private static int Store(ChangeBuffer buffer, TupleData row, Table table, MessageKind kind, out bool hasUnchanged)
    {
        if (row.Count != table.AllColumns.Length)
        {
            throw new PgOutputException(
                kind.ToString(), "column count", 0, $"is {row.Count}, and {table} has {table.AllColumns.Length} columns");
        }

        var first = buffer.Cells.Count;
        var start = buffer.Store(row.Bytes).Offset;
        hasUnchanged = false;
        foreach (var value in row)
        {
            hasUnchanged |= value.Kind == TupleValueKind.UnchangedToast;
            buffer.Cells.Add(value.Kind switch
            {
                TupleValueKind.Text => new Cell(start + value.Offset, value.Length),
                TupleValueKind.Null => Cell.Null,
                TupleValueKind.UnchangedToast => Cell.Unchanged,
                _ => throw new PgOutputException(kind.ToString(), "column kind", value.Offset, "is binary, which was not asked for"),
            });
        }

        return first;
    }

    private static void StoreOld(
        ChangeBuffer buffer, ref ChangeRecord record, TupleData old, OldRowKind oldKind, Relation relation, MessageKind kind)
    {
        var table = record.Table!;
        record.Before = Store(buffer, old, table, kind, out _);
        var isWholeRow = relation.LogsWholeRows ?? (oldKind == OldRowKind.Full);
        if (isWholeRow)
            return;

        // The server sends NULL for the columns outside the replica identity, which it did not log. Those are absent, not NULL.
        record.BeforeIsKeyOnly = table.Key.Length > 0;
        foreach (ref var cell in buffer.Cells.Span[record.Before..])
        {
            if (cell.Kind == ValueKind.Null)
                cell = Cell.Absent;
        }
    }

    /// <summary>Fills an update's unchanged values from its old row where that has them, and notes whether the key changed.</summary>
    private static void CompareWithOld(ChangeBuffer buffer, ref ChangeRecord record)
    {
        var count = record.CellsPerRow;
        var before = buffer.Cells.Span.Slice(record.Before, count);
        var after = buffer.Cells.Span.Slice(record.After, count);
        record.HasUnchanged = false;
        for (var i = 0; i < count; i++)
        {
            if (after[i].Kind == ValueKind.Unchanged && before[i].Kind == ValueKind.Present)
                after[i] = before[i];
            record.HasUnchanged |= after[i].Kind == ValueKind.Unchanged;
        }

        foreach (var column in record.Table!.Key)
        {
            var oldValue = buffer.Text(before[column.Index]);
            var newValue = buffer.Text(after[column.Index]);
            record.KeyChanged |= !oldValue.SequenceEqual(newValue);
        }

        // If a key is stored out of line (TOAST), the server sends the old key even though it has not changed.
        if (record.BeforeIsKeyOnly && !record.KeyChanged)
            record.Before = ChangeRecord.NoRow;
    }
}
