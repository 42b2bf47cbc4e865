using System.Buffers.Binary;

namespace CdcService.Replication.PgOutput;

/// <summary>
/// Writes numbers with leading zeros, so that they fill a span exactly. Every event has several, and .NET's format strings
/// would take a slow path for them.
/// </summary>
internal static class Digits
{
    public static int HexLength(uint value) => (System.Numerics.BitOperations.Log2(value) / 4) + 1;

    public static void Hex(ulong value, Span<byte> text)
    {
        // This writes eight digits at a time. Each nibble is spread to a byte of its own, and '0' is added to it.
        // A nibble over 9 gets 7 more, which is the gap in ASCII between the digits and the letters.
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

    /// <summary>Writes a number in decimal. Returns false if it has more digits than the span holds.</summary>
    public static bool TryDecimal(ulong value, Span<byte> text)
    {
        text.Fill((byte)'0');
        for (var i = text.Length - 1; i >= 0 && value > 0; i--, value /= 10)
            text[i] = (byte)('0' + (value % 10));
        return value == 0;
    }
}
