namespace CdcService.Replication.PgOutput;

internal readonly record struct TruncateMessage(uint Xid, bool Cascade, bool RestartIdentity, uint[] RelationIds)
{
    public static TruncateMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Truncate);
        var xid = reader.StreamedXid(streamed);
        var count = reader.UInt32("relation count");
        var options = reader.Byte("options");
        reader.Require(count * 4L, "relation OIDs");
        var relations = new uint[count];
        for (var i = 0; i < relations.Length; i++)
            relations[i] = reader.UInt32("relation OIDs");
        reader.End();
        return new TruncateMessage(xid, Cascade: (options & 1) != 0, RestartIdentity: (options & 2) != 0, relations);
    }
}
