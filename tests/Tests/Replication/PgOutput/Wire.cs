using System.Buffers.Binary;
using System.Text;
using CdcService.Replication.PgOutput;

namespace CdcService.Tests;

/// <summary>Builds messages field by field as the PostgreSQL manual lists them, and decodes any message.</summary>
internal static class Wire
{
    /// <summary>A char is a byte, a short, int and long are big-endian, and a string ends in a zero.</summary>
    public static byte[] Of(params object[] fields) => [.. fields.SelectMany(field => field switch
    {
        char tag => [(byte)tag],
        short number => BitConverter.GetBytes(BinaryPrimitives.ReverseEndianness(number)),
        int number => BitConverter.GetBytes(BinaryPrimitives.ReverseEndianness(number)),
        long number => BitConverter.GetBytes(BinaryPrimitives.ReverseEndianness(number)),
        string text => Encoding.UTF8.GetBytes(text + '\0'),
        _ => (byte[])field,
    })];

    public static byte[] Text(string value) => Of('t', Encoding.UTF8.GetByteCount(value), Encoding.UTF8.GetBytes(value));

    /// <summary>The decoded fields, with spaces between.</summary>
    public static string Describe(ReadOnlySpan<byte> bytes, bool streamed) => MessageReader.KindOf(bytes) switch
    {
        MessageKind.Begin when BeginMessage.Decode(bytes) is var m => Join(m.CommitLsn, m.CommittedAt, m.Xid),
        MessageKind.Commit when CommitMessage.Decode(bytes) is var m => Join(m.CommitLsn, m.EndLsn, m.CommittedAt),
        MessageKind.Origin when OriginMessage.Decode(bytes) is var m => Join(m.OriginLsn, m.Name),
        MessageKind.Relation when RelationMessage.Decode(bytes, streamed) is var m =>
            Join([m.Xid, m.RelationId, m.Schema, m.Name, m.Identity,
                .. m.Columns.Select(c => Join(c.IsIdentity, c.Name, c.TypeOid, c.TypeModifier))]),
        MessageKind.Type when TypeMessage.Decode(bytes, streamed) is var m => Join(m.Xid, m.TypeOid, m.Schema, m.Name),
        MessageKind.Insert when InsertMessage.Decode(bytes, streamed) is var m => Join(m.Xid, m.RelationId, Describe(m.New)),
        MessageKind.Update when UpdateMessage.Decode(bytes, streamed) is var m =>
            Join(m.Xid, m.RelationId, m.OldKind, Describe(m.Old), Describe(m.New)),
        MessageKind.Delete when DeleteMessage.Decode(bytes, streamed) is var m => Join(m.Xid, m.RelationId, m.OldKind, Describe(m.Old)),
        MessageKind.Truncate when TruncateMessage.Decode(bytes, streamed) is var m =>
            Join(m.Xid, m.Cascade, m.RestartIdentity, string.Join(',', m.RelationIds)),
        MessageKind.Message when LogicalMessage.Decode(bytes, streamed) is var m =>
            Join(m.Xid, m.IsTransactional, m.Lsn, Encoding.UTF8.GetString(m.Prefix), Encoding.UTF8.GetString(m.Content)),
        MessageKind.StreamStart when StreamStartMessage.Decode(bytes) is var m => Join(m.Xid, m.IsFirstSegment),
        MessageKind.StreamStop => StreamStopMessage.Decode(bytes).GetType().Name,
        MessageKind.StreamCommit when StreamCommitMessage.Decode(bytes) is var m => Join(m.Xid, m.CommitLsn, m.EndLsn, m.CommittedAt),
        MessageKind.StreamAbort when StreamAbortMessage.Decode(bytes) is var m => Join(m.Xid, m.SubXid, m.AbortLsn, m.AbortedAt),
        MessageKind.BeginPrepare when BeginPrepareMessage.Decode(bytes) is var m =>
            Join(m.PrepareLsn, m.EndLsn, m.PreparedAt, m.Xid, m.Gid),
        MessageKind.Prepare or MessageKind.StreamPrepare when PrepareMessage.Decode(bytes, bytes[0] == 'p') is var m =>
            Join(m.PrepareLsn, m.EndLsn, m.PreparedAt, m.Xid, m.Gid),
        MessageKind.CommitPrepared when CommitPreparedMessage.Decode(bytes) is var m =>
            Join(m.CommitLsn, m.EndLsn, m.CommittedAt, m.Xid, m.Gid),
        MessageKind.RollbackPrepared when RollbackPreparedMessage.Decode(bytes) is var m =>
            Join(m.PrepareEndLsn, m.EndLsn, m.PreparedAt, m.RolledBackAt, m.Xid, m.Gid),
        var other => throw new InvalidOperationException($"{other} has no decoder."),
    };

    private static string Join(params object?[] fields) =>
        string.Join(' ', fields.OfType<object>().Select(field => field is DateTime time ? $"{time:yyyy-MM-ddTHH:mm:ss.FFFFFFK}" : field));

    private static string Describe(TupleData row)
    {
        var values = new List<string>();
        foreach (var value in row)
            values.Add($"{(char)value.Kind}{Encoding.UTF8.GetString(row.Bytes.Slice(value.Offset, value.Length))}");
        return $"({string.Join(',', values)})";
    }
}
