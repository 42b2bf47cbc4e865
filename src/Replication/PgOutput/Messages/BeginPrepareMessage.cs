namespace CdcService.Replication.PgOutput;

/// <summary>Opens a transaction that is prepared, and may still be rolled back.</summary>
internal readonly record struct BeginPrepareMessage(Lsn PrepareLsn, Lsn EndLsn, DateTime PreparedAt, uint Xid, string Gid)
{
    public static BeginPrepareMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.BeginPrepare);
        var message = new BeginPrepareMessage(
            reader.Lsn("prepare LSN"),
            reader.Lsn("end LSN"),
            reader.Timestamp("prepare time"),
            reader.UInt32("xid"),
            reader.String("gid"));
        reader.End();
        return message;
    }
}
