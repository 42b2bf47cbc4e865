using System.Text;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.Storage;
using CdcService.Replication.Types;

namespace CdcService.Tests;

/// <summary>Changes made without a server, for the tests of what comes after the decoder.</summary>
internal static class Synthetic
{
    public static History History { get; } = new("0123456789abcdef", History.SourceOf(""), 1, 1);

    public static Table Table(string name = "items", string schema = "public", string second = "note", PgType? secondType = null)
    {
        Column[] columns =
        [
            new(0, "id", 23, new("int4", -1), PgType.BuiltIn("int4")!),
            new(1, second, 25, new(secondType is null ? "text" : "jsonb", -1), secondType ?? PgType.Text),
        ];
        return new Table(1, schema, name, ReplicaIdentity.Default, columns, [columns[0]]);
    }

    /// <summary>Adds one change to the buffer. A null note stands for an unchanged value.</summary>
    public static void Add(
        this ChangeBuffer buffer,
        Table table,
        Position position,
        int id,
        string? note = "",
        Operation operation = Operation.Insert,
        int? oldId = null,
        Lsn resumeAfter = default,
        Transaction? transaction = null)
    {
        var record = new ChangeRecord(operation, table, position)
        {
            Transaction = transaction ?? new Transaction(7, position.Lsn, DateTime.UnixEpoch, null),
            ResumeAfter = resumeAfter,
            BeforeIsKeyOnly = true,
            KeyChanged = oldId is not null,
            HasUnchanged = note is null,
        };
        if (operation == Operation.Delete || oldId is not null)
            record.Before = Row(oldId ?? id);
        if (operation is not (Operation.Delete or Operation.Truncate))
            record.After = Row(id);
        buffer.Add(record);

        int Row(int key)
        {
            buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes($"{key}")));
            buffer.Cells.Add(note is null ? Cell.Unchanged : buffer.Store(Encoding.UTF8.GetBytes(note)));
            return buffer.Cells.Count - 2;
        }
    }

    public static ChangeBatch Batch(this ChangeBuffer buffer, long epoch = 1) => buffer.Batch(History with { Epoch = epoch });

    public static ChangeBatch Batch(this ChangeBuffer buffer, History history, Lease? lease = null)
    {
        var changes = new PooledList<Change>();
        for (var i = 0; i < buffer.Count; i++)
            changes.Add(new Change(buffer, i));
        return new ChangeBatch(changes, 1, new BatchOrigin("", history, lease ?? new Lease()));
    }

    public static ChangeBatch Inserts(int first, int count, string note = "", Table? table = null)
    {
        var buffer = new ChangeBuffer();
        table ??= Table();
        for (var id = first; id < first + count; id++)
            buffer.Add(table, new Position(new Lsn(1), id), id, note);
        return buffer.Batch();
    }

    public static async Task DeliverAsync(this ISink sink, ChangeBatch batch)
    {
        var acknowledgement = await sink.WriteAsync(batch, default).AsTask().InTime();
        await acknowledgement.Durable.InTime();
    }

    /// <summary>Delivers as the pipeline does to a sink that has just opened: without what its bookmark covers.</summary>
    public static async Task ResumeAsync(this ISink sink, ChangeBatch batch)
    {
        var held = await ((IBookmarkSink)sink).ReadBookmarkAsync(batch.Bookmark.History, [], default);
        var heldOfSameSlot = held?.History.IsSameSlot(batch.Bookmark.History) == true ? held : null;
        await new ResumingSink(sink, heldOfSameSlot, skipsCopies: true).DeliverAsync(batch);
    }
}
