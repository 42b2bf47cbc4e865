using System.Buffers;
using System.Text;
using CdcService.Replication.Events;

namespace CdcService.Replication;

/// <summary>
/// One committed change. It is a view of pooled memory, as are its rows and values: once its batch is acknowledged
/// they throw <see cref="ObjectDisposedException"/>. <see cref="Clone"/> gives one to keep.
/// </summary>
public readonly struct Change
{
    private readonly ChangeBuffer _buffer;
    private readonly int _index;

    internal Change(ChangeBuffer buffer, int index)
    {
        _buffer = buffer;
        _index = index;
    }

    /// <summary>What was done.</summary>
    public Operation Operation => Record.Operation;

    /// <summary>Where the change stands in commit order. Its text is the event's id.</summary>
    public Position Position => Record.Position;

    /// <summary>
    /// The change's own place in the log, which is neither unique nor in commit order. A read does not come from the log,
    /// so it has the LSN of its <see cref="Position"/>.
    /// </summary>
    public Lsn Lsn => Record.Lsn != default ? Record.Lsn : Position.Lsn;

    /// <summary>For a read, where it stands in the initial snapshot.</summary>
    public SnapshotPlace SnapshotPlace => Record.SnapshotPlace;

    /// <summary>The table. Null for a message.</summary>
    public Table? Table => Record.Table;

    /// <summary>The transaction. Null for what a snapshot or backfill made, and for a non-transactional message.</summary>
    public Transaction? Transaction => Record.Transaction.Xid == 0 ? null : Record.Transaction;

    /// <summary>Whether this is the first change of its transaction that is routed to this sink.</summary>
    public bool StartsTransaction { get; internal init; }

    /// <summary>
    /// Whether this is the last change of its transaction that is routed to this sink. A large transaction spans batches.
    /// </summary>
    public bool EndsTransaction { get; internal init; }

    /// <summary>
    /// The running count of the transaction's changes. Null outside a transaction, and for a sink that does not set
    /// <see cref="SinkRegistration.CountsTransactions"/>.
    /// </summary>
    public TransactionCount? TransactionCount { get; internal init; }

    /// <summary>The key: for an update, the new one. Null when the table has none, and for a truncate or a message.</summary>
    public Row? Key => KeyOf(Record.After != ChangeRecord.NoRow ? Record.After : Record.Before);

    /// <summary>The key before an update that changed it. Otherwise null.</summary>
    public Row? OldKey => Record.KeyChanged ? KeyOf(Record.Before) : null;

    /// <summary>The whole old row under REPLICA IDENTITY FULL; the old key alone for a delete or a changed key; else null.</summary>
    public Row? Before => Record.BeforeIsKeyOnly ? KeyOf(Record.Before) : WholeRow(Record.Before);

    /// <summary>The new row. Null for a delete, a truncate, a message or DDL.</summary>
    public Row? After => WholeRow(Record.After);

    /// <summary>Whether <see cref="After"/> has a value of the kind <see cref="ValueKind.Unchanged"/>.</summary>
    public bool HasUnchanged => Record.HasUnchanged;

    /// <summary>The transaction's <c>cdc.context</c> as one line of UTF-8 JSON. Empty when it set none.</summary>
    public ReadOnlySpan<byte> Context => Record.Context;

    /// <summary>A message's prefix. Null for other changes.</summary>
    public string? MessagePrefix => Operation == Operation.Message ? Encoding.UTF8.GetString(MessagePart(0)) : null;

    /// <summary>A message's content, byte for byte. Empty for other changes.</summary>
    public ReadOnlySpan<byte> MessageContent => Operation == Operation.Message ? MessagePart(1) : default;

    /// <summary>For DDL, the server's tag of the command, such as <c>ALTER TABLE</c>. Null for other changes.</summary>
    public string? DdlCommand => Operation == Operation.Ddl ? Encoding.UTF8.GetString(MessagePart(0)) : null;

    /// <summary>
    /// For DDL, the statement. Null for other changes, and when the statement could reveal data that the sink may not see.
    /// </summary>
    public string? DdlStatement =>
        Operation == Operation.Ddl && MessagePart(1) is { IsEmpty: false } text ? Encoding.UTF8.GetString(text) : null;

    /// <summary>Whether it is a heartbeat that the pipeline made, and not a message from the source.</summary>
    public bool IsHeartbeat => Record is { IsRepair: true, Operation: Operation.Message } && MessagePart(0).SequenceEqual(HeartbeatPrefix);

    /// <summary>Whether it is queued for a sink only because it may alter a document that the sink takes.</summary>
    internal bool IsOnlyForDocuments { get; init; }

    /// <summary>Whether it has only a document's key, and asks for that document to be rendered.</summary>
    internal bool AsksForDocument => Record is { Operation: Operation.Read, Table.IsDocument: true };

    internal static ReadOnlySpan<byte> HeartbeatPrefix => "cdc.heartbeat"u8;

    internal ref readonly ChangeRecord Record => ref _buffer[_index];

    /// <summary>
    /// The change in a format, encoded once however many sinks ask. The bytes are pooled: do not use them after the
    /// batch is acknowledged.
    /// </summary>
    /// <exception cref="SinkException">The format has no form for one of its values, so trying again cannot help.</exception>
    public ReadOnlyMemory<byte> Encode(ChangeFormat format)
    {
        if (TransactionCount is null)
            return _buffer.Encode(_index, format);

        // The transaction counts differ from sink to sink, so this encoding cannot be shared.
        var own = new ArrayBufferWriter<byte>();
        WriteIn(format, own);
        return own.WrittenMemory;
    }

    /// <summary>
    /// Writes the same bytes that <see cref="Encode"/> returns. It keeps no copy unless another sink may want one, so it
    /// suits a sink that has a buffer of its own.
    /// </summary>
    public void WriteTo(IBufferWriter<byte> output, ChangeFormat format)
    {
        if (!_buffer.IsShared)
        {
            // As in Encode, the format sees where a transaction starts and ends only if the sink counts transactions.
            var change = TransactionCount is null ? new Change(_buffer, _index) : this;
            change.WriteIn(format, output);
            return;
        }

        // The extra byte is for a line break after the event. Without it, adding one to a huge event could make the
        // output double its size.
        var bytes = Encode(format).Span;
        bytes.CopyTo(output.GetSpan(bytes.Length + 1));
        output.Advance(bytes.Length);
    }

    /// <summary>A copy that stays valid.</summary>
    public Change Clone() => CopyTo(new ChangeBuffer());

    /// <summary>A copy that stays valid, in which some values of the old and the new row are replaced.</summary>
    /// <param name="replace">
    /// Gets each value that is present. It returns null to keep it, or else PostgreSQL's text for another value of the column's type.
    /// </param>
    public Change WithValues(Func<Value, string?> replace)
    {
        if (Table is null || Operation == Operation.Ddl)
            return Clone();
        var buffer = new ChangeBuffer();
        var record = Record;
        record.Before = Store(WholeRow(record.Before));
        record.After = Store(WholeRow(record.After));
        buffer.Add(record);
        return AsLastOf(buffer);

        int Store(Row? row)
        {
            if (row is not { } values)
                return ChangeRecord.NoRow;
            var first = buffer.Cells.Count;
            foreach (var value in values)
            {
                if (value.Kind != ValueKind.Present)
                    buffer.Cells.Add(Cell.Without(value.Kind));
                else
                    buffer.Cells.Add(buffer.Store(replace(value) is { } text ? Encoding.UTF8.GetBytes(text) : value.Text));
            }

            return first;
        }
    }

    /// <summary>The operation, table and id, without any row data.</summary>
    public override string ToString() => $"{Operation.ToString().ToLowerInvariant()} {Table?.ToString() ?? MessagePrefix} (id {Position})";

    internal void WriteIn(ChangeFormat format, IBufferWriter<byte> output)
    {
        try
        {
            format.Write(this, output);
        }
        catch (Exception e) when (
            e is FormatException or OverflowException or InvalidCastException or IndexOutOfRangeException or ArgumentException)
        {
            // The parsers' messages quote the value, which must not reach a log.
            var message = $"A value of {this} cannot be written in the sink's format ({e.GetType().Name}). "
                + "Exclude its column with a rule.";
            throw new SinkException(message) { Position = Position };
        }
    }

    /// <summary>
    /// Copies the change to another buffer, and fills in its unchanged values from <paramref name="known"/>. A value that
    /// is absent from that row stays unchanged.
    /// </summary>
    internal Change CompletedFrom(Row known, ChangeBuffer buffer)
    {
        var record = Record;
        var values = After!.Value.Select(Complete).ToList();
        record.Before = buffer.CopyRow(_buffer, record.Before, record.CellsPerRow);
        record.After = buffer.Store(values);
        record.HasUnchanged = values.Exists(value => value.Kind == ValueKind.Unchanged);
        buffer.Add(record);
        return AsLastOf(buffer);

        Value Complete(Value value)
        {
            if (value.Kind != ValueKind.Unchanged)
                return value;

            var found = known[value.Column.Name];
            return found.Kind == ValueKind.Absent ? value : found;
        }
    }

    internal Change CopyTo(ChangeBuffer buffer)
    {
        buffer.AddCopy(_buffer, _index);
        return AsLastOf(buffer);
    }

    /// <summary>
    /// Returns the change that was last added to a buffer, with this change's transaction boundaries and count. A buffer
    /// does not store those, because they differ from sink to sink.
    /// </summary>
    internal Change AsLastOf(ChangeBuffer buffer) => new(buffer, buffer.Count - 1)
    {
        StartsTransaction = StartsTransaction,
        EndsTransaction = EndsTransaction,
        TransactionCount = TransactionCount,
    };

    internal Row? WholeRow(int first) =>
        first != ChangeRecord.NoRow && Record is { Table: { } table, Operation: not Operation.Ddl }
            ? new Row(_buffer, table, table.AllColumns, first)
            : null;

    private Row? KeyOf(int first) =>
        first != ChangeRecord.NoRow && Record.Table is { Key.Length: > 0 } table
            ? new Row(_buffer, table, table.Key, first)
            : null;

    private ReadOnlySpan<byte> MessagePart(int part) => _buffer.Text(_buffer.Row(Record.After, 2)[part]);
}
