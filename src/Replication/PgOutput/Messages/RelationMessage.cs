namespace CdcService.Replication.PgOutput;

internal readonly record struct RelationColumn(bool IsIdentity, string Name, uint TypeOid, int TypeModifier);

/// <summary>Describes a table as it was when the changes that follow were made.</summary>
internal sealed record RelationMessage(
    uint Xid, uint RelationId, string Schema, string Name, ReplicaIdentity Identity, RelationColumn[] Columns)
{
    // A column takes at least this many bytes: its flags, the terminator of its name, its type and its type modifier.
    private const int SmallestColumn = 10;

    public static RelationMessage Decode(ReadOnlySpan<byte> bytes, bool streamed)
    {
        var reader = new MessageReader(bytes, MessageKind.Relation);
        var xid = reader.StreamedXid(streamed);
        var id = reader.UInt32("relation OID");
        var schema = ReadSchema(ref reader);
        var name = reader.String("name");
        var identity = (ReplicaIdentity)reader.OneOf("dnfi"u8, "replica identity");
        int count = reader.UInt16("column count");
        reader.Require(count * SmallestColumn, "columns");
        var columns = new RelationColumn[count];
        for (var i = 0; i < count; i++)
        {
            columns[i] = new RelationColumn(
                (reader.Byte("column flags") & 1) != 0,
                reader.String("column name"),
                reader.UInt32("column type"),
                reader.Int32("column type modifier"));
        }

        reader.End();
        return new RelationMessage(xid, id, schema, name, identity, columns);
    }

    /// <summary>Reads a schema's name. The server sends an empty one for <c>pg_catalog</c>.</summary>
    public static string ReadSchema(ref MessageReader reader)
    {
        var schema = reader.String("namespace");
        return schema.Length > 0 ? schema : "pg_catalog";
    }
}
