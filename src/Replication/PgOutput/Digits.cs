using System.Buffers.Binary;

namespace CdcService.Replication.PgOutput;

/// <summary>Writes numbers that fill a span exactly. Every event has several, and .NET's format strings take its slow path.</summary>
internal static class Digits
{
    public static int HexLength(uint value) => (System.Numerics.BitOperations.Log2(value) / 4) + 1;

    public static void Hex(ulong value, Span<byte> text)
    {
        // Eight digits at a time: each nibble is spread to a byte of its own, and those over 9 are moved on to the letters.
        for (; text.Length >= 8; text = text[..^8], value >>= 32)
        {
            var nibbles = (((ulong)(uint)value << 16) | (uint)value) & 0x0000FFFF0000FFFF;
            nibbles = ((nibbles << 8) | nibbles) & 0x00FF00FF00FF00FF;
            nibbles = ((nibbles << 4) | nibbles) & 0x0F0F0F0F0F0F0F0F;
            var letters = ((nibbles + 0x0606060606060606) >> 4) & 0x0101010101010101;
            BinaryPrimitives.WriteUInt64BigEndian(text[^8..], nibbles + 0x3030303030303030 + (letters * 7));
        }

        for (var i = text.Length - 1; i >= 0; i--, value >>= 4)
            text[i] = "0123456789ABCDEF"u8[(int)(value & 15)];
    }

    /// <summary>False if the number has more digits.</summary>
    public static bool TryDecimal(ulong value, Span<byte> text)
    {
        text.Fill((byte)'0');
        for (var i = text.Length - 1; i >= 0 && value > 0; i--, value /= 10)
            text[i] = (byte)('0' + (value % 10));
        return value == 0;
    }
}
