namespace CdcService.Replication.PgOutput;

/// <summary>Closes the segment that Stream Start opened.</summary>
internal readonly record struct StreamStopMessage
{
    public static StreamStopMessage Decode(ReadOnlySpan<byte> bytes)
    {
        new MessageReader(bytes, MessageKind.StreamStop).End();
        return default;
    }
}
