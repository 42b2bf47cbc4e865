using System.Buffers.Binary;

namespace CdcService.Replication.PgOutput;

internal enum TupleValueKind : byte
{
    Null = (byte)'n',
    UnchangedToast = (byte)'u',
    Text = (byte)'t',
    Binary = (byte)'b',
}

/// <summary>One value, as a range of <see cref="TupleData.Bytes"/>.</summary>
internal readonly record struct TupleValue(TupleValueKind Kind, int Offset, int Length);

/// <summary>A row on the wire. <see cref="Read"/> has checked every length, so enumerating cannot fail.</summary>
internal readonly ref struct TupleData(int count, ReadOnlySpan<byte> bytes)
{
    public int Count { get; } = count;

    public ReadOnlySpan<byte> Bytes { get; } = bytes;

    public static TupleData Read(scoped ref MessageReader reader)
    {
        int count = reader.UInt16("column count");
        var start = reader.Offset;
        for (var i = 0; i < count; i++)
        {
            var kind = reader.OneOf("tnub"u8, "column kind");
            if (kind is (byte)'t' or (byte)'b')
            {
                var length = reader.Int32("column length");
                reader.Bytes(length, "column value");
            }
        }

        return new TupleData(count, reader.Since(start));
    }

    public Enumerator GetEnumerator() => new(Bytes);

    internal ref struct Enumerator(ReadOnlySpan<byte> bytes)
    {
        private readonly ReadOnlySpan<byte> _bytes = bytes;
        private int _offset;

        public TupleValue Current { get; private set; }

        public bool MoveNext()
        {
            if (_offset == _bytes.Length)
                return false;
            var kind = (TupleValueKind)_bytes[_offset++];
            var length = 0;
            if (kind is TupleValueKind.Text or TupleValueKind.Binary)
            {
                length = BinaryPrimitives.ReadInt32BigEndian(_bytes[_offset..]);
                _offset += 4;
            }

            Current = new TupleValue(kind, _offset, length);
            _offset += length;
            return true;
        }
    }
}
