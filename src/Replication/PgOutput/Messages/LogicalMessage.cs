namespace CdcService.Replication.PgOutput;

/// <summary>A message that <c>pg_logical_emit_message</c> wrote. PostgreSQL's manual calls this kind just Message.</summary>
internal readonly ref struct LogicalMessage
{
    public uint Xid { get; private init; }

    public bool IsTransactional { get; private init; }

    /// <summary>Where the message's WAL record ends.</summary>
    public Lsn Lsn { get; private init; }

    public ReadOnlySpan<byte> Prefix { get; private init; }

    public ReadOnlySpan<byte> Content { get; private init; }

    public static LogicalMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Message);
        var message = new LogicalMessage
        {
            Xid = reader.StreamedXid(streamed),
            IsTransactional = (reader.Byte("flags") & 1) != 0,
            Lsn = reader.Lsn("LSN"),
            Prefix = reader.Utf8String("prefix"),
            Content = reader.Bytes(reader.Int32("content length"), "content"),
        };
        reader.End();
        return message;
    }
}
