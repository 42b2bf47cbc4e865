namespace CdcService.Replication.PgOutput;

/// <summary>Names a type that is not built in, ahead of a Relation that uses it. For a domain, the name is its base type's.</summary>
internal readonly record struct TypeMessage(uint Xid, uint TypeOid, string Schema, string Name)
{
    public static TypeMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Type);
        var message = new TypeMessage(
            reader.StreamedXid(streamed),
            reader.UInt32("type OID"),
            RelationMessage.ReadSchema(ref reader),
            reader.String("name"));
        reader.End();
        return message;
    }
}
