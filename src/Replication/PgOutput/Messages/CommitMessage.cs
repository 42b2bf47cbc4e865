namespace CdcService.Replication.PgOutput;

/// <summary>Closes the transaction that Begin opened. The end LSN is the one to confirm.</summary>
internal readonly record struct CommitMessage(Lsn CommitLsn, Lsn EndLsn, DateTime CommittedAt)
{
    public static CommitMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.Commit);
        reader.Byte("flags");
        var message = new CommitMessage(
            reader.Lsn("commit LSN"),
            reader.Lsn("end LSN"),
            reader.Timestamp("commit time"));
        reader.End();
        return message;
    }
}
