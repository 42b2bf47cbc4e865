namespace CdcService.Replication.PgOutput;

/// <summary>Commits a transaction that was sent when it was prepared.</summary>
internal readonly record struct CommitPreparedMessage(Lsn CommitLsn, Lsn EndLsn, DateTime CommittedAt, uint Xid, string Gid)
{
    public static CommitPreparedMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.CommitPrepared);
        reader.Byte("flags");
        var message = new CommitPreparedMessage(
            reader.Lsn("commit LSN"),
            reader.Lsn("end LSN"),
            reader.Timestamp("commit time"),
            reader.UInt32("xid"),
            reader.String("gid"));
        reader.End();
        return message;
    }
}
