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

    /// <summary>The row changed after the sink's checkpoint, so nothing can be said of it.</summary>
    InFlight,
}

/// <summary>One thing that is known of one key.</summary>
internal readonly record struct Observation(ObservationKind Kind, int Table, string Key)
{
    /// <summary>When the sink got it, to be compared with the table's last truncate.</summary>
    public Position Position { get; init; }

    public ColumnDigest[] Columns { get; init; } = [];

    /// <summary>In the source: the <see cref="RowKey"/>. In the sink: the old key that unchanged columns come from.</summary>
    public string? Text { get; init; }

    public static Observation Read(BinaryReader reader)
    {
        var observation = new Observation((ObservationKind)reader.ReadByte(), reader.Read7BitEncodedInt(), reader.ReadString())
        {
            Position = new Position(new Lsn((ulong)reader.Read7BitEncodedInt64()), reader.Read7BitEncodedInt64(), reader.Read7BitEncodedInt64()),
            Text = reader.ReadBoolean() ? reader.ReadString() : null,
            Columns = new ColumnDigest[reader.Read7BitEncodedInt()],
        };
        reader.ReadExactly(MemoryMarshal.AsBytes(observation.Columns.AsSpan()));
        return observation;
    }

    public void Write(BinaryWriter writer)
    {
        writer.Write((byte)Kind);
        writer.Write7BitEncodedInt(Table);
        writer.Write(Key);
        writer.Write7BitEncodedInt64((long)Position.Lsn.Value);
        writer.Write7BitEncodedInt64(Position.Ordinal);
        writer.Write7BitEncodedInt64(Position.Sequence);
        writer.Write(Text is not null);
        if (Text is not null)
            writer.Write(Text);
        writer.Write7BitEncodedInt(Columns.Length);
        writer.Write(MemoryMarshal.AsBytes(Columns.AsSpan()));
    }
}
