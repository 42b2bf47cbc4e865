namespace CdcService.Replication.PgOutput;

/// <summary>Commits a transaction that was sent in segments.</summary>
internal readonly record struct StreamCommitMessage(uint Xid, Lsn CommitLsn, Lsn EndLsn, DateTime CommittedAt)
{
    public static StreamCommitMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.StreamCommit);
        var xid = reader.UInt32("xid");
        reader.Byte("flags");
        var message = new StreamCommitMessage(
            xid,
            reader.Lsn("commit LSN"),
            reader.Lsn("end LSN"),
            reader.Timestamp("commit time"));
        reader.End();
        return message;
    }
}
