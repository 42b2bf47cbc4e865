using System.Buffers;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Audit;

/// <summary>
/// A record which says that changes may be missing before it. It has the form of a message event, so a reader of events needs no
/// new case for it.
/// </summary>
/// <param name="Record">Its number in the log.</param>
/// <param name="At">When it was written.</param>
/// <param name="Cause">What happened.</param>
internal sealed record AuditGap(long Record, DateTime At, string Cause)
{
    private const string Members = """
        ","op":"message","schema":null,"table":null,"key":null,"before":null,"after":null,"prefix":"cdc.gap",
        """;

    // An application's message can have the same prefix, but its id never has three parts, so it ends before this offset.
    private const int IdEnd = 7 + Position.MaxLength;

    private static readonly byte[] MemberBytes = Encoding.UTF8.GetBytes(Members);

    /// <summary>Writes the record without its closing brace.</summary>
    public static void Write(IBufferWriter<byte> output, Position id, Position? lastBefore, string cause)
    {
        var after = lastBefore is null ? "null" : $"\"{lastBefore}\"";
        var record = $"{{\"id\":\"{id}{Members}\"content\":{JsonText.Quote(cause)},"
            + $"\"xid\":null,\"lsn\":\"{id.Lsn}\",\"committedAt\":null,\"gapAfter\":{after}";
        Encoding.UTF8.GetBytes(record, output);
    }

    /// <summary>Reads a gap from a record. Returns null if the record is of any other kind.</summary>
    public static AuditGap? In(ReadOnlySpan<byte> record)
    {
        if (record.Length < IdEnd || !record[IdEnd..].StartsWith(MemberBytes))
            return null;
        var gap = JsonElement.Parse(record);
        return new AuditGap(
            gap.GetProperty("seq").GetInt64(),
            gap.GetProperty("recordedAt").GetDateTimeOffset().UtcDateTime,
            gap.GetProperty("content").GetString()!);
    }
}
