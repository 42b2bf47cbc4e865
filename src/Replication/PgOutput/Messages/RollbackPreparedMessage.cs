namespace CdcService.Replication.PgOutput;

/// <summary>Rolls back a prepared transaction, which may never have been sent.</summary>
internal readonly record struct RollbackPreparedMessage(
    Lsn PrepareEndLsn, Lsn EndLsn, DateTime PreparedAt, DateTime RolledBackAt, uint Xid, string Gid)
{
    public static RollbackPreparedMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.RollbackPrepared);
        reader.Byte("flags");
        var message = new RollbackPreparedMessage(
            reader.Lsn("prepare end LSN"),
            reader.Lsn("end LSN"),
            reader.Timestamp("prepare time"),
            reader.Timestamp("rollback time"),
            reader.UInt32("xid"),
            reader.String("gid"));
        reader.End();
        return message;
    }
}
