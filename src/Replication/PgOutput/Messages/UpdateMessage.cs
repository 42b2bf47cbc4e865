namespace CdcService.Replication.PgOutput;

internal readonly ref struct UpdateMessage
{
    public uint Xid { get; private init; }

    public uint RelationId { get; private init; }

    public OldRowKind OldKind { get; private init; }

    public TupleData Old { get; private init; }

    public TupleData New { get; private init; }

    public static UpdateMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Update);
        var xid = reader.StreamedXid(streamed);
        var relation = reader.UInt32("relation OID");
        var oldKind = (OldRowKind)reader.OneOf("NKO"u8, "row marker");
        TupleData old = default;
        if (oldKind != OldRowKind.None)
        {
            old = TupleData.Read(ref reader);
            reader.OneOf("N"u8, "new row marker");
        }

        var row = TupleData.Read(ref reader);
        reader.End();
        return new UpdateMessage { Xid = xid, RelationId = relation, OldKind = oldKind, Old = old, New = row };
    }
}
