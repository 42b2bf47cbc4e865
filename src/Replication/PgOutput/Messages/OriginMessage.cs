namespace CdcService.Replication.PgOutput;

/// <summary>Names the replication origin that the open transaction was replayed from.</summary>
internal readonly record struct OriginMessage(Lsn OriginLsn, string Name)
{
    public static OriginMessage Decode(ReadOnlySpan<byte> bytes)
    {
        var reader = new MessageReader(bytes, MessageKind.Origin);
        var message = new OriginMessage(
            reader.Lsn("origin LSN"),
            reader.String("name"));
        reader.End();
        return message;
    }
}
