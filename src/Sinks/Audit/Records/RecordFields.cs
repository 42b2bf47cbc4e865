using System.Buffers;
using System.Buffers.Text;
using System.Text;
using System.Text.Json;

namespace CdcService.Sinks.Audit.Records;

/// <summary>The members of a sound record that questions are asked by. Reading them allocates nothing, as a rule.</summary>
internal readonly ref struct RecordFields
{
    private static readonly JsonReaderOptions AnyDepth = new() { MaxDepth = int.MaxValue };

    private readonly ReadOnlySpan<byte> _key, _fromBefore, _rest;

    /// <param name="line">A record, or a native event.</param>
    /// <param name="tail">The record's end, or the default for an event.</param>
    public RecordFields(ReadOnlySpan<byte> line, RecordTail tail)
    {
        var members = new JsonMembers(line);
        Id = JsonMembers.TextOf(members.NextValue());
        Operation = JsonMembers.TextOf(members.NextValue());
        Schema = members.NextValue() is [(byte)'"', ..] schema ? JsonMembers.TextOf(schema) : default;
        Table = members.NextValue() is [(byte)'"', ..] table ? JsonMembers.TextOf(table) : default;
        _key = members.NextValue() is [(byte)'{', ..] key ? key : default;
        _fromBefore = members.Rest;
        _rest = tail.IsErasable ? line[(tail.ValuesStart + tail.ValuesLength)..] : FromXid(members);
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
            return context[..JsonMembers.LengthOfValue(context)];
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

        // A context keeps the white space that the application wrote.
        var reader = new Utf8JsonReader(context, AnyDepth);
        reader.Read();
        while (reader.Read() && reader.TokenType == JsonTokenType.PropertyName)
        {
            var name = context.Slice((int)reader.TokenStartIndex, reader.ValueSpan.Length + 2);
            reader.Read();
            var start = (int)reader.TokenStartIndex;
            reader.Skip();
            var value = context[start..(int)reader.BytesConsumed];
            members[Encoding.UTF8.GetString(JsonMembers.TextOf(name))] = Encoding.UTF8.GetString(JsonMembers.TextOf(value));
        }

        return members;
    }

    /// <summary>Writes the key's values with a separator between them, each as a string's content or any other value's JSON.</summary>
    public void WriteKey(ArrayBufferWriter<byte> output, byte separator) => WriteKeyOf(default, output, separator);

    /// <summary>Writes the key that an update found, if the record has that. It may be the same as the new one.</summary>
    public bool TryWriteOldKey(ArrayBufferWriter<byte> output, byte separator)
    {
        var before = _fromBefore[",\"before\":".Length..];
        return HasKey && before[0] == '{' && Operation.SequenceEqual("update"u8) && WriteKeyOf(before, output, separator);
    }

    /// <summary>The names of the key's columns.</summary>
    public string[] KeyColumns()
    {
        var names = new List<string>();
        for (var key = new JsonMembers(_key); key.MoveNext();)
            names.Add(Encoding.UTF8.GetString(JsonMembers.TextOf(key.Name)));
        return [.. names];
    }

    /// <summary>
    /// Only a context can have a member of this name after the event's own, and a brace would then close the context. If none
    /// follows the last match, the rows need not be walked.
    /// </summary>
    private static ReadOnlySpan<byte> FromXid(JsonMembers members)
    {
        var rest = members.Rest;
        var last = rest[rest.LastIndexOf(XidName)..];
        if (!last[..^1].Contains((byte)'}'))
            return last;
        while (!members.Rest.StartsWith(XidName))
            members.NextValue();
        return members.Rest;
    }

    private static ReadOnlySpan<byte> Find(ReadOnlySpan<byte> row, ReadOnlySpan<byte> name)
    {
        for (var columns = new JsonMembers(row); columns.MoveNext();)
        {
            if (columns.Name.SequenceEqual(name))
                return columns.Value;
        }

        return default;
    }

    /// <summary>Writes the values that the key's columns have in a row or, if the row is empty, in the key itself.</summary>
    private bool WriteKeyOf(ReadOnlySpan<byte> row, ArrayBufferWriter<byte> output, byte separator)
    {
        var key = new JsonMembers(_key);
        for (var index = 0; key.MoveNext(); index++)
        {
            var value = row.IsEmpty ? key.Value : Find(row, key.Name);
            if (value.IsEmpty)
                return false;
            if (index > 0)
                output.Write([separator]);
            output.Write(JsonMembers.TextOf(value));
        }

        return true;
    }
}
