using System.Buffers;
using System.Buffers.Text;
using System.Runtime.CompilerServices;
using System.Text;
using System.Text.Unicode;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks;

/// <summary>The native event: one line of JSON whose values are those of the server's <c>to_json</c>.</summary>
public sealed class JsonFormat : ChangeFormat
{
    private static readonly ConditionalWeakTable<Table, TableFields> Fields = [];
    private TableFields? _last;

    /// <summary>Quote <c>bigint</c> and <c>numeric</c> values, which JavaScript would round.</summary>
    public bool BigNumbersAsStrings { get; init; }

    /// <inheritdoc/>
    public override void Write(Change change, IBufferWriter<byte> output)
    {
        WriteHead(change, change.Key, output);
        if (change.Before is { } before)
        {
            output.Write(",\"before\":"u8);
            before.WriteJson(output, BigNumbersAsStrings);
            output.Write(",\"after\":"u8);
        }
        else
        {
            output.Write(",\"before\":null,\"after\":"u8);
        }

        WriteRow(change.After, output);
        if (change.HasUnchanged)
            WriteUnchanged(change.After!.Value, output);
        if (change.Operation == Operation.Message)
            WriteMessage(change, output);
        else if (change.Operation == Operation.Ddl)
            WriteDdl(change, output);
        WriteTail(change, output);
    }

    /// <inheritdoc/>
    public override bool Equals(object? obj) => obj is JsonFormat other && other.BigNumbersAsStrings == BigNumbersAsStrings;

    /// <inheritdoc/>
    public override int GetHashCode() => BigNumbersAsStrings.GetHashCode();

    /// <summary>
    /// Returns the native format that <paramref name="format"/> is or wraps, because its settings also apply to keys.
    /// Any other format gets the default settings.
    /// </summary>
    internal static JsonFormat Behind(ChangeFormat format) =>
        format as JsonFormat ?? (format as CloudEventsFormat)?.Data ?? new JsonFormat();

    internal static ReadOnlySpan<byte> NameOf(Operation operation) => operation switch
    {
        Operation.Insert => "insert"u8,
        Operation.Update => "update"u8,
        Operation.Delete => "delete"u8,
        Operation.Truncate => "truncate"u8,
        Operation.Read => "read"u8,
        Operation.Ddl => "ddl"u8,
        _ => "message"u8,
    };

    /// <summary>
    /// Writes a short stand-in for an event that is too large. With <paramref name="hasKeys"/> it has the row's key, and
    /// the old key if that differs. Otherwise it has neither.
    /// </summary>
    internal void WriteKeyOnly(Change change, bool hasKeys, IBufferWriter<byte> output)
    {
        WriteHead(change, hasKeys ? change.Key : null, output);
        if (hasKeys && change.OldKey is { } oldKey)
        {
            output.Write(",\"before\":"u8);
            WriteRow(oldKey, output);
        }

        output.Write(",\"keyOnly\":true}"u8);
    }

    private static void WriteUnchanged(Row after, IBufferWriter<byte> output)
    {
        var names = after
            .Where(value => value.Kind == ValueKind.Unchanged)
            .Select(value => JsonText.Quote(value.Column.Name));
        Encoding.UTF8.GetBytes($",\"unchanged\":[{string.Join(',', names)}]", output);
    }

    private static void WriteDdl(Change change, IBufferWriter<byte> output)
    {
        var command = JsonText.Quote(change.DdlCommand!);
        var statement = change.DdlStatement is { } text ? JsonText.Quote(text) : "null";
        Encoding.UTF8.GetBytes($",\"command\":{command},\"statement\":{statement}", output);
    }

    private static void WriteMessage(Change change, IBufferWriter<byte> output)
    {
        Encoding.UTF8.GetBytes($",\"prefix\":{JsonText.Quote(change.MessagePrefix!)}", output);
        var content = change.MessageContent;
        if (Utf8.IsValid(content))
        {
            output.Write(",\"content\":"u8);
            JsonText.WriteQuoted(content, output);
            return;
        }

        output.Write(",\"contentBase64\":\""u8);
        Base64.EncodeToUtf8(content, output.GetSpan(Base64.GetMaxEncodedToUtf8Length(content.Length)), out _, out var written);
        output.Advance(written);
        output.Write("\""u8);
    }

    private static void WriteTail(Change change, IBufferWriter<byte> output)
    {
        var transaction = change.Transaction;
        var context = change.Context;
        var tail = new SpanWriter(output, 128 + context.Length);
        tail.Write(",\"xid\":"u8);
        if (transaction is null)
            tail.Write("null"u8);
        else
            tail.Write(transaction.Value.Xid);
        tail.Write(",\"lsn\":\""u8);
        tail.Write(change.Position.Lsn);
        tail.Write("\",\"committedAt\":"u8);
        if (transaction is null)
            tail.Write("null"u8);
        else
            tail.WriteQuoted(transaction.Value.CommittedAt);
        if (!context.IsEmpty)
        {
            tail.Write(",\"context\":"u8);
            tail.Write(context);
        }

        tail.Write("}"u8);
        tail.Advance();
    }

    private void WriteHead(Change change, Row? key, IBufferWriter<byte> output)
    {
        var names = change.Table is { } table ? FieldsOf(table) : "\",\"schema\":null,\"table\":null,\"key\":"u8;
        var head = new SpanWriter(output, 80 + names.Length);
        head.Write("{\"id\":\""u8);
        head.Write(change.Position);
        head.Write("\",\"op\":\""u8);
        head.Write(NameOf(change.Operation));
        head.Write(names);
        head.Advance();
        WriteRow(key, output);
    }

    private void WriteRow(Row? row, IBufferWriter<byte> output)
    {
        if (row is { } present)
            present.WriteJson(output, BigNumbersAsStrings);
        else
            output.Write("null"u8);
    }

    private byte[] FieldsOf(Table table)
    {
        // A run of changes to one table needs only one lookup.
        if (_last is { } last && last.Table == table)
            return last.Json;
        var fields = Fields.GetValue(table, static table => new TableFields(table));
        _last = fields;
        return fields.Json;
    }

    private sealed class TableFields(Table table)
    {
        public Table Table { get; } = table;

        public byte[] Json { get; } = Encoding.UTF8.GetBytes(
            $"\",\"schema\":{JsonText.Quote(table.Schema)},\"table\":{JsonText.Quote(table.Name)},\"key\":");
    }
}
