using System.Buffers.Binary;
using System.Text;
using System.Text.Unicode;

namespace CdcService.Replication.PgOutput;

/// <summary>Reads the fields of one message, checking each against the bytes that are really there.</summary>
internal ref struct MessageReader
{
    private static readonly long EpochTicks = new DateTime(2000, 1, 1).Ticks;

    private readonly ReadOnlySpan<byte> _bytes;
    private readonly MessageKind _kind;

    public MessageReader(ReadOnlySpan<byte> bytes, MessageKind kind)
    {
        _bytes = bytes;
        _kind = kind;
        if (Byte("type") != (byte)kind)
            throw Malformed("type", 0, $"is 0x{bytes[0]:X2}");
    }

    public int Offset { get; private set; }

    public readonly int Remaining => _bytes.Length - Offset;

    public static MessageKind KindOf(ReadOnlySpan<byte> bytes)
    {
        if (bytes.IsEmpty)
            throw new PgOutputException("(unknown)", "type", 0, "is missing");
        if (!"IUDBCORYTMSEcAbPKrp"u8.Contains(bytes[0]))
            throw new PgOutputException("(unknown)", "type", 0, $"is 0x{bytes[0]:X2}, which no protocol up to 4 defines");
        return (MessageKind)bytes[0];
    }

    public byte Byte(string field) => Bytes(1, field)[0];

    public ushort UInt16(string field) => BinaryPrimitives.ReadUInt16BigEndian(Bytes(2, field));

    public int Int32(string field) => BinaryPrimitives.ReadInt32BigEndian(Bytes(4, field));

    public uint UInt32(string field) => BinaryPrimitives.ReadUInt32BigEndian(Bytes(4, field));

    public Lsn Lsn(string field) => new(BinaryPrimitives.ReadUInt64BigEndian(Bytes(8, field)));

    /// <summary>Only messages between Stream Start and Stream Stop carry their (sub)transaction's id.</summary>
    public uint StreamedXid(bool streamed) => streamed ? UInt32("xid") : 0;

    public DateTime Timestamp(string field)
    {
        var microseconds = BinaryPrimitives.ReadInt64BigEndian(Bytes(8, field));
        if (microseconds < -EpochTicks / 10 || microseconds > (DateTime.MaxValue.Ticks - EpochTicks) / 10)
            throw Malformed(field, Offset - 8, "is outside the years 1 to 9999");
        return new DateTime(EpochTicks + (microseconds * 10), DateTimeKind.Utc);
    }

    public byte OneOf(ReadOnlySpan<byte> allowed, string field)
    {
        var value = Byte(field);
        return allowed.Contains(value) ? value : throw Malformed(field, Offset - 1, $"has the unexpected value 0x{value:X2}");
    }

    public ReadOnlySpan<byte> RawString(string field)
    {
        var length = _bytes[Offset..].IndexOf((byte)0);
        return length >= 0 ? Bytes(length + 1, field)[..length] : throw Malformed(field, Offset, "has no terminator");
    }

    public ReadOnlySpan<byte> Utf8String(string field)
    {
        var text = RawString(field);
        return Utf8.IsValid(text) ? text : throw Malformed(field, Offset - text.Length - 1, "is not UTF-8");
    }

    public string String(string field) => Encoding.UTF8.GetString(Utf8String(field));

    public ReadOnlySpan<byte> Bytes(long count, string field)
    {
        if ((ulong)count > (ulong)Remaining)
            throw Truncated(count, field);
        var bytes = _bytes.Slice(Offset, (int)count);
        Offset += (int)count;
        return bytes;
    }

    /// <summary>Throws unless this many bytes remain. Call it before allocating for a count that the message gives.</summary>
    public readonly void Require(long count, string field)
    {
        if (count > Remaining)
            throw Truncated(count, field);
    }

    public readonly ReadOnlySpan<byte> Since(int offset) => _bytes[offset..Offset];

    public readonly void End()
    {
        if (Remaining != 0)
            throw Malformed("end", Offset, $"is followed by {Remaining} more bytes");
    }

    private readonly PgOutputException Truncated(long count, string field) =>
        Malformed(field, Offset, $"needs {count} bytes, and {Remaining} remain");

    private readonly PgOutputException Malformed(string field, int offset, string problem) => new(_kind.ToString(), field, offset, problem);
}
