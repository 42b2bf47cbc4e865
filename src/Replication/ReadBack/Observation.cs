using System.Runtime.InteropServices;
using CdcService.Replication.Copying;

namespace CdcService.Replication.ReadBack;

internal enum ObservationKind : byte
{
    /// <summary>The source has this row.</summary>
    InSource,

    /// <summary>The sink stored this row.</summary>
    Stored,

    /// <summary>The sink removed the key.</summary>
    Deleted,

    /// <summary>The row changed after the sink's checkpoint, so it cannot be compared.</summary>
    InFlight,
}

/// <summary>One fact about one key of a table, learnt from the source, the sink or the stream.</summary>
internal readonly record struct Observation(ObservationKind Kind, int Table, string Key)
{
    /// <summary>Where the event stands in the sink's order. It does not count if the table's last truncate is later.</summary>
    public Position Position { get; init; }

    /// <summary>See <see cref="SinkContents.SetPlace"/>.</summary>
    public int Partition { get; init; }

    /// <summary>See <see cref="SinkContents.SetPlace"/>.</summary>
    public Position Id { get; init; }

    public ColumnDigest[] Columns { get; init; } = [];

    /// <summary>
    /// For a row in the source, its <see cref="RowKey"/>. For a stored row whose key changed, the old key, under which the
    /// values of its unchanged columns are found.
    /// </summary>
    public string? Text { get; init; }

    public static Observation Read(BinaryReader reader)
    {
        var kind = (ObservationKind)reader.ReadByte();
        var table = reader.Read7BitEncodedInt();
        var key = reader.ReadString();
        var position = ReadPosition(reader);
        var partition = reader.Read7BitEncodedInt();
        var id = ReadPosition(reader);
        var text = reader.ReadBoolean() ? reader.ReadString() : null;
        var columns = new ColumnDigest[reader.Read7BitEncodedInt()];
        reader.ReadExactly(MemoryMarshal.AsBytes(columns.AsSpan()));
        return new Observation(kind, table, key) { Position = position, Partition = partition, Id = id, Text = text, Columns = columns };
    }

    public void Write(BinaryWriter writer)
    {
        writer.Write((byte)Kind);
        writer.Write7BitEncodedInt(Table);
        writer.Write(Key);
        Write(writer, Position);
        writer.Write7BitEncodedInt(Partition);
        Write(writer, Id);
        writer.Write(Text is not null);
        if (Text is not null)
            writer.Write(Text);
        writer.Write7BitEncodedInt(Columns.Length);
        writer.Write(MemoryMarshal.AsBytes(Columns.AsSpan()));
    }

    private static Position ReadPosition(BinaryReader reader)
    {
        var lsn = new Lsn((ulong)reader.Read7BitEncodedInt64());
        var ordinal = reader.Read7BitEncodedInt64();
        var sequence = reader.Read7BitEncodedInt64();
        return new Position(lsn, ordinal, sequence);
    }

    private static void Write(BinaryWriter writer, Position position)
    {
        writer.Write7BitEncodedInt64((long)position.Lsn.Value);
        writer.Write7BitEncodedInt64(position.Ordinal);
        writer.Write7BitEncodedInt64(position.Sequence);
    }
}
