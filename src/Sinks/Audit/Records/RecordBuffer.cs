using System.Buffers;
using System.Buffers.Text;
using System.Security.Cryptography;
using System.Text;
using System.Text.Encodings.Web;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Audit.Signing;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Audit.Records;

/// <summary>Turns changes and notes into the lines of sealed records, and holds them until they are appended.</summary>
internal sealed class RecordBuffer(JsonFormat format, bool isErasable)
{
    private const int SaltBytes = 18, SaltLength = SaltBytes / 3 * 4;

    // Random bytes are drawn for many records at once, since each call has a cost of its own.
    private readonly byte[] _random = new byte[SaltBytes * 1024];
    private int _randomUsed = SaltBytes * 1024;
    private ArrayBufferWriter<byte> _lines = new(), _spare = new(), _event = new();

    public ReadOnlyMemory<byte> Lines => _lines.WrittenMemory;

    private int Version => isErasable ? RecordTail.ErasableVersion : RecordTail.PlainVersion;

    /// <summary>Empties the buffer. The lines that it returns stay valid until the next call.</summary>
    public ReadOnlyMemory<byte> TakeLines()
    {
        var taken = _lines;
        _lines = _spare;
        _lines.ResetWrittenCount();

        // The memory that a huge record needed is let go.
        var isHuge = taken.Capacity > 16 * 1024 * 1024;
        _spare = isHuge ? new() : taken;
        _event = isHuge ? new() : _event;
        return taken.WrittenMemory;
    }

    public void AddChange(AuditChain chain, Change change, History history)
    {
        var start = _lines.WrittenCount;
        _event.ResetWrittenCount();
        change.WriteTo(_event, format);
        var json = _event.WrittenSpan[..^1];
        var valuesLength = 0;
        if (isErasable && change.Operation is Operation.Insert or Operation.Update or Operation.Delete or Operation.Read)
        {
            // The context is left out of the search, since it may have a member of the same name.
            var valuesEnd = json[..^change.Context.Length].LastIndexOf(",\"xid\":"u8);
            _lines.Write(json[..valuesEnd]);
            WriteSalt();
            valuesLength = _lines.WrittenCount - start - RecordTail.StartOfValues(json);
            json = json[valuesEnd..];
        }

        _lines.Write(json);
        if (change.Operation == Operation.Update)
            Encoding.UTF8.GetBytes($",\"changed\":{ChangedColumns(change) ?? "null"}", _lines);
        if (change.Transaction is null)
            WriteRecordedAt();
        chain.Seal(_lines, start, history, Version, valuesLength);
    }

    /// <param name="chain">Seals the record.</param>
    /// <param name="bookmark">Where the changes go on.</param>
    /// <param name="lastBefore">The id of the last change before the gap.</param>
    /// <param name="cause">What happened.</param>
    public void AddGap(AuditChain chain, Bookmark bookmark, Position? lastBefore, string cause)
    {
        var start = BeginNote(NoteKind.Gap, bookmark.Last, cause);
        Encoding.UTF8.GetBytes($",\"gapAfter\":{(lastBefore is null ? "null" : $"\"{lastBefore}\"")}", _lines);
        WriteRecordedAt();
        chain.Seal(_lines, start, bookmark.History, Version);
    }

    /// <summary>Adds a note that is not a gap, and returns it.</summary>
    /// <param name="chain">Seals the record.</param>
    /// <param name="bookmark">How far the log has come.</param>
    /// <param name="kind">What the note is about.</param>
    /// <param name="text">What happened.</param>
    /// <param name="details">Writes the members of its kind.</param>
    /// <param name="key">Signs it, if there is one.</param>
    public AuditNote AddNote(
        AuditChain chain, Bookmark bookmark, NoteKind kind, string text, Action<Utf8JsonWriter>? details, SigningKey? key)
    {
        // A sequence number marks an id as one that is not from the stream.
        var start = BeginNote(kind, bookmark.Last with { Sequence = Math.Max(1, bookmark.Last.Sequence) }, text);
        var members = new ArrayBufferWriter<byte>();
        using (var json = new Utf8JsonWriter(members, new JsonWriterOptions { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping }))
        {
            json.WriteStartObject();
            details?.Invoke(json);
            chain.Link.Write(json, "previous");
            json.WriteString("bookmark", bookmark.ToString());
            json.WriteEndObject();
        }

        _lines.Write(","u8);
        _lines.Write(members.WrittenSpan[1..^1]);
        WriteRecordedAt();
        if (key?.Sign(_lines.WrittenSpan[start..]) is { } signature)
        {
            _lines.Write(AuditNote.SignatureName);
            Encoding.ASCII.GetBytes($"{Convert.ToBase64String(signature)}\"", _lines);
        }

        chain.Seal(_lines, start, bookmark.History, Version);
        return AuditNote.In(_lines.WrittenSpan[start..^1])!;
    }

    /// <summary>The names of the columns that an update changed, as a JSON array. Null when the old row is not known.</summary>
    private static string? ChangedColumns(Change change)
    {
        if (change.Table!.ReplicaIdentity != ReplicaIdentity.Full)
            return null;
        if (change.Before is not { } before || change.After is not { } after || before.Count != after.Count)
            return null;
        var names = before.Zip(after)
            .Where(pair => IsChanged(pair.First, pair.Second))
            .Select(pair => JsonText.Quote(pair.First.Column.Name));
        return $"[{string.Join(',', names)}]";
    }

    private static bool IsChanged(Value before, Value after) =>
        after.Kind != ValueKind.Unchanged && (before.Kind != after.Kind || !before.Text.SequenceEqual(after.Text));

    private int BeginNote(NoteKind kind, Position id, string text)
    {
        var start = _lines.WrittenCount;
        Encoding.UTF8.GetBytes($"{{\"id\":\"{id}", _lines);
        _lines.Write(AuditNote.Members);
        var rest = $"{AuditNote.NameOf(kind)}\",\"content\":{JsonText.Quote(text)},\"xid\":null,\"lsn\":\"{id.Lsn}\",\"committedAt\":null";
        Encoding.UTF8.GetBytes(rest, _lines);
        return start;
    }

    /// <summary>The salt is hashed and erased with the values. Without it, nobody can test a guess against their digest.</summary>
    private void WriteSalt()
    {
        if (_randomUsed == _random.Length)
        {
            RandomNumberGenerator.Fill(_random);
            _randomUsed = 0;
        }

        Span<byte> salt = stackalloc byte[SaltLength];
        Base64Url.EncodeToUtf8(_random.AsSpan(_randomUsed, SaltBytes), salt);
        _randomUsed += SaltBytes;
        var member = new SpanWriter(_lines, 16 + SaltLength);
        member.Write(",\"salt\":\""u8);
        member.Write(salt);
        member.Write("\""u8);
        member.Advance();
    }

    private void WriteRecordedAt()
    {
        var time = new SpanWriter(_lines, 64);
        time.Write(",\"recordedAt\":"u8);
        time.WriteQuoted(DateTime.UtcNow);
        time.Advance();
    }
}
