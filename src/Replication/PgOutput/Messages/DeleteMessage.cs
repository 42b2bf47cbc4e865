namespace CdcService.Replication.PgOutput;

internal readonly ref struct DeleteMessage
{
    public uint Xid { get; private init; }

    public uint RelationId { get; private init; }

    public OldRowKind OldKind { get; private init; }

    public TupleData Old { get; private init; }

    public static DeleteMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Delete);
        var message = new DeleteMessage
        {
            Xid = reader.StreamedXid(streamed),
            RelationId = reader.UInt32("relation OID"),
            OldKind = (OldRowKind)reader.OneOf("KO"u8, "old row marker"),
            Old = TupleData.Read(ref reader),
        };
        reader.End();
        return message;
    }
}
