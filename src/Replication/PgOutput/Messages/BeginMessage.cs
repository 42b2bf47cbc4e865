namespace CdcService.Replication.PgOutput;

/// <summary>Opens a transaction that has already committed.</summary>
internal readonly record struct BeginMessage(Lsn CommitLsn, DateTime CommittedAt, uint Xid)
{
    public static BeginMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.Begin);
        var message = new BeginMessage(
            reader.Lsn("commit LSN"),
            reader.Timestamp("commit time"),
            reader.UInt32("xid"));
        reader.End();
        return message;
    }
}
