using System.Buffers;
using System.Buffers.Text;
using System.Text;
using System.Text.Json;

namespace CdcService.Sinks.Audit.Records;

/// <summary>The members of a sound record that questions are asked by. Reading them allocates nothing, as a rule.</summary>
internal readonly ref struct RecordFields
{
    private static readonly JsonReaderOptions AnyDepth = new() { MaxDepth = int.MaxValue };

    private readonly ReadOnlySpan<byte> _key, _before, _rest;

    /// <param name="line">A record, or a native event.</param>
    /// <param name="tail">The record's end, or the default for an event.</param>
    public RecordFields(ReadOnlySpan<byte> line, RecordTail tail)
    {
        var reader = new Utf8JsonReader(line, AnyDepth);
        reader.Read();
        NextValue(ref reader);
        Id = TextOf(ref reader, line);
        NextValue(ref reader);
        Operation = TextOf(ref reader, line);
        NextValue(ref reader);
        Schema = reader.TokenType == JsonTokenType.Null ? default : TextOf(ref reader, line);
        NextValue(ref reader);
        Table = reader.TokenType == JsonTokenType.Null ? default : TextOf(ref reader, line);
        NextValue(ref reader);
        _key = reader.TokenType == JsonTokenType.StartObject ? TextOf(ref reader, line) : default;
        NextValue(ref reader);
        _before = reader.TokenType == JsonTokenType.StartObject ? TextOf(ref reader, line) : default;
        _rest = line[(tail.IsErasable ? tail.ValuesStart + tail.ValuesLength : StartOfXid(ref reader))..];
    }

    public ReadOnlySpan<byte> Id { get; }

    public ReadOnlySpan<byte> Operation { get; }

    public ReadOnlySpan<byte> Schema { get; }

    /// <summary>Empty for a message.</summary>
    public ReadOnlySpan<byte> Table { get; }

    public bool HasKey => !_key.IsEmpty;

    public bool IsTruncate => Operation.SequenceEqual("truncate"u8);

    /// <summary>Null outside a transaction.</summary>
    public uint? Xid => Utf8Parser.TryParse(_rest[XidName.Length..], out uint xid, out _) ? xid : null;

    /// <summary>Bytes that differ between two records if their transactions do, or their contexts.</summary>
    public ReadOnlySpan<byte> TransactionAndContext => _rest[.._rest.LastIndexOf(",\"v\":"u8)];

    /// <summary>When the transaction committed or, outside one, when the record was written.</summary>
    public DateTime Time
    {
        get
        {
            var time = FromCommittedAt;
            if (time.StartsWith("null"u8))
                time = time[(time.LastIndexOf(RecordedAtName) + RecordedAtName.Length)..];
            var reader = new Utf8JsonReader(time);
            reader.Read();
            return reader.GetDateTimeOffset().UtcDateTime;
        }
    }

    /// <summary>The JSON of the transaction's context. Empty if it has none.</summary>
    public ReadOnlySpan<byte> Context
    {
        get
        {
            var time = FromCommittedAt;
            var next = time[time.IndexOf((byte)',')..];
            if (!next.StartsWith(ContextName))
                return default;
            var context = next[ContextName.Length..];
            var reader = new Utf8JsonReader(context, AnyDepth);
            reader.Read();
            reader.Skip();
            return context[..(int)reader.BytesConsumed];
        }
    }

    private static ReadOnlySpan<byte> XidName => ",\"xid\":"u8;

    private static ReadOnlySpan<byte> CommittedAtName => ",\"committedAt\":"u8;

    private static ReadOnlySpan<byte> RecordedAtName => ",\"recordedAt\":"u8;

    private static ReadOnlySpan<byte> ContextName => ",\"context\":"u8;

    private ReadOnlySpan<byte> FromCommittedAt => _rest[(_rest.IndexOf(CommittedAtName) + CommittedAtName.Length)..];

    /// <summary>The members of the context, each as a string's content or any other value's JSON. The last of a name counts.</summary>
    public Dictionary<string, string> ContextMembers()
    {
        var members = new Dictionary<string, string>();
        var context = Context;
        if (context is not [(byte)'{', ..])
            return members;
        var reader = new Utf8JsonReader(context, AnyDepth);
        reader.Read();
        while (reader.Read() && reader.TokenType == JsonTokenType.PropertyName)
        {
            var name = Encoding.UTF8.GetString(TextOf(ref reader, context));
            reader.Read();
            members[name] = Encoding.UTF8.GetString(TextOf(ref reader, context));
        }

        return members;
    }

    /// <summary>Writes the key's values with a separator between them, each as a string's content or any other value's JSON.</summary>
    public void WriteKey(ArrayBufferWriter<byte> output, byte separator) => WriteKeyOf(default, output, separator);

    /// <summary>Writes the key that an update found, if the record has that. It may be the same as the new one.</summary>
    public bool TryWriteOldKey(ArrayBufferWriter<byte> output, byte separator) =>
        HasKey && !_before.IsEmpty && Operation.SequenceEqual("update"u8) && WriteKeyOf(_before, output, separator);

    /// <summary>The names of the key's columns.</summary>
    public string[] KeyColumns()
    {
        var names = new List<string>();
        var reader = new Utf8JsonReader(_key, AnyDepth);
        reader.Read();
        while (reader.Read() && reader.TokenType == JsonTokenType.PropertyName)
        {
            names.Add(reader.GetString()!);
            reader.Skip();
        }

        return [.. names];
    }

    private static void NextValue(ref Utf8JsonReader reader)
    {
        reader.Read();
        reader.Read();
    }

    private static int StartOfXid(ref Utf8JsonReader reader)
    {
        while (reader.Read() && !reader.ValueTextEquals("xid"u8))
            reader.Skip();
        return (int)reader.TokenStartIndex - 1;
    }

    /// <summary>Returns the content of the reader's string or name, or the JSON of any other value, and moves to its end.</summary>
    private static ReadOnlySpan<byte> TextOf(scoped ref Utf8JsonReader reader, ReadOnlySpan<byte> json)
    {
        var start = (int)reader.TokenStartIndex;
        if (reader.TokenType is not (JsonTokenType.String or JsonTokenType.PropertyName))
        {
            reader.Skip();
            return json[start..(int)reader.BytesConsumed];
        }

        var written = json.Slice(start + 1, reader.ValueSpan.Length);
        try
        {
            return reader.ValueIsEscaped ? Encoding.UTF8.GetBytes(reader.GetString()!) : written;
        }
        catch (InvalidOperationException)
        {
            // A context may hold half a surrogate pair, which has no UTF-8.
            return written;
        }
    }

    private static bool TryFind(ReadOnlySpan<byte> row, ReadOnlySpan<byte> name, out ReadOnlySpan<byte> value)
    {
        var reader = new Utf8JsonReader(row, AnyDepth);
        reader.Read();
        while (reader.Read() && reader.TokenType == JsonTokenType.PropertyName)
        {
            var isWanted = reader.ValueTextEquals(name);
            reader.Read();
            if (isWanted)
            {
                value = TextOf(ref reader, row);
                return true;
            }

            reader.Skip();
        }

        value = default;
        return false;
    }

    /// <summary>Writes the values that the key's columns have in a row or, if the row is empty, in the key itself.</summary>
    private bool WriteKeyOf(ReadOnlySpan<byte> row, ArrayBufferWriter<byte> output, byte separator)
    {
        var reader = new Utf8JsonReader(_key, AnyDepth);
        reader.Read();
        for (var index = 0; reader.Read() && reader.TokenType == JsonTokenType.PropertyName; index++)
        {
            var name = TextOf(ref reader, _key);
            reader.Read();
            var value = TextOf(ref reader, _key);
            if (!row.IsEmpty && !TryFind(row, name, out value))
                return false;
            if (index > 0)
                output.Write([separator]);
            output.Write(value);
        }

        return true;
    }
}
