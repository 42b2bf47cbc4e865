using System.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Audit.Records;

internal enum NoteKind
{
    /// <summary>Changes may be missing before it.</summary>
    Gap,

    /// <summary>It only carries a signature.</summary>
    Checkpoint,
    Erasure,
    Prune,
}

/// <summary>
/// A record that cdc writes about the log itself. It has the form of a message event, so a reader of events needs no new case
/// for it.
/// </summary>
/// <param name="Kind">What it is about.</param>
/// <param name="Record">Its number in the log.</param>
/// <param name="At">When it was written.</param>
/// <param name="Text">What happened, in sentences.</param>
/// <param name="Line">The whole record.</param>
internal sealed record AuditNote(NoteKind Kind, long Record, DateTime At, string Text, byte[] Line)
{
    // An application's message can have the same prefix, but its id never has three parts, so it ends before this offset.
    private const int IdEnd = 7 + Position.MaxLength;

    /// <summary>Where the chain stood before it, so that a copy of it can be checked alone. Null for a gap.</summary>
    public ChainLink? Previous { get; private init; }

    /// <summary>How far the log had come in the stream of changes. Null for a gap, whose own id says that.</summary>
    public Bookmark? Bookmark { get; private init; }

    /// <summary>The signature of <see cref="SignedBytes"/>. Null if it has none.</summary>
    public byte[]? Signature { get; private init; }

    public ErasureDetails? Erasure { get; private init; }

    public PruneDetails? Prune { get; private init; }

    /// <summary>What it says, for a reader who has not seen it.</summary>
    public string Description => Kind == NoteKind.Gap
        ? $"Record {Record:N0} says that changes before {At:u} may be missing. {Text}"
        : $"Record {Record:N0}, of {At:u}: {Text}";

    public ReadOnlySpan<byte> SignedBytes => Line.AsSpan(0, Line.AsSpan().LastIndexOf(SignatureName));

    /// <summary>What follows the id in every note, up to the name of its kind.</summary>
    public static ReadOnlySpan<byte> Members =>
        "\",\"op\":\"message\",\"schema\":null,\"table\":null,\"key\":null,\"before\":null,\"after\":null,\"prefix\":\"cdc."u8;

    public static ReadOnlySpan<byte> SignatureName => ",\"signature\":\""u8;

    public static string NameOf(NoteKind kind) => kind.ToString().ToLowerInvariant();

    /// <summary>Reads a note. Returns null if the line is anything else.</summary>
    public static AuditNote? In(ReadOnlySpan<byte> line)
    {
        if (line.Length < IdEnd || !line[IdEnd..].StartsWith(Members))
            return null;
        try
        {
            return RecordTail.Of(line) is { } tail ? Read(line, tail.Seq) : null;
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            return null;
        }
    }

    private static AuditNote? Read(ReadOnlySpan<byte> line, long seq)
    {
        // Only the signed part of a signed note is read, so that a member which was added behind it counts for nothing.
        var signedLength = line.LastIndexOf(SignatureName);
        var json = JsonElement.Parse(signedLength < 0 ? line : [.. line[..signedLength], (byte)'}']);
        var name = json.GetProperty("prefix").GetString()!["cdc.".Length..];
        if (!Enum.TryParse<NoteKind>(name, ignoreCase: true, out var kind) || NameOf(kind) != name || !Enum.IsDefined(kind))
            return null;
        var at = json.GetProperty("recordedAt").GetDateTimeOffset().UtcDateTime;
        var note = new AuditNote(kind, seq, at, json.GetProperty("content").ToString(), line.ToArray());
        if (kind == NoteKind.Gap)
            return note;

        // No event has these members, so a message that imitates a note is passed over here.
        return note with
        {
            Previous = ChainLink.Read(json.GetProperty("previous")),
            Bookmark = Bookmark.Parse(json.GetProperty("bookmark").GetString() ?? ""),
            Signature = signedLength < 0 ? null : ReadSignature(line[(signedLength + SignatureName.Length)..]),
            Erasure = kind == NoteKind.Erasure ? ErasureDetails.Read(json.GetProperty("erasure")) : null,
            Prune = kind == NoteKind.Prune ? PruneDetails.Read(json.GetProperty("prune")) : null,
        };
    }

    private static byte[] ReadSignature(ReadOnlySpan<byte> text) =>
        Convert.FromBase64String(Encoding.ASCII.GetString(text[..text.IndexOf((byte)'"')]));
}
