namespace CdcService.Replication.PgOutput;

internal readonly ref struct InsertMessage
{
    public uint Xid { get; private init; }

    public uint RelationId { get; private init; }

    public TupleData New { get; private init; }

    public static InsertMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Insert);
        var xid = reader.StreamedXid(streamed);
        var relation = reader.UInt32("relation OID");
        reader.OneOf("N"u8, "new row marker");
        var row = TupleData.Read(ref reader);
        reader.End();
        return new InsertMessage { Xid = xid, RelationId = relation, New = row };
    }
}
