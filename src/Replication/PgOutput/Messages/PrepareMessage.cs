namespace CdcService.Replication.PgOutput;

/// <summary>Prepare closes what Begin Prepare opened. Stream Prepare has the same fields, and closes a streamed transaction.</summary>
internal readonly record struct PrepareMessage(Lsn PrepareLsn, Lsn EndLsn, DateTime PreparedAt, uint Xid, string Gid)
{
    public static PrepareMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, streamed ? MessageKind.StreamPrepare : MessageKind.Prepare);
        reader.Byte("flags");
        var message = new PrepareMessage(
            reader.Lsn("prepare LSN"),
            reader.Lsn("end LSN"),
            reader.Timestamp("prepare time"),
            reader.UInt32("xid"),
            reader.String("gid"));
        reader.End();
        return message;
    }
}
