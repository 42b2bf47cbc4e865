namespace CdcService.Replication.PgOutput;

/// <summary>Rolls back a streamed transaction or, when the two ids differ, one of its subtransactions.</summary>
internal readonly record struct StreamAbortMessage(uint Xid, uint SubXid, Lsn? AbortLsn, DateTime? AbortedAt)
{
    public static StreamAbortMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.StreamAbort);
        var message = new StreamAbortMessage(reader.UInt32("xid"), reader.UInt32("subtransaction xid"), null, null);

        // Protocol 4 adds the abort's LSN and time, but only under streaming=parallel.
        if (reader.Remaining > 0)
            message = message with { AbortLsn = reader.Lsn("abort LSN"), AbortedAt = reader.Timestamp("abort time") };
        reader.End();
        return message;
    }
}
