namespace CdcService.Replication.PgOutput;

/// <summary>Opens one segment of a transaction that is still in progress.</summary>
internal readonly record struct StreamStartMessage(uint Xid, bool IsFirstSegment)
{
    public static StreamStartMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.StreamStart);
        var message = new StreamStartMessage(
            reader.UInt32("xid"),
            reader.OneOf([0, 1], "first segment") == 1);
        reader.End();
        return message;
    }
}
