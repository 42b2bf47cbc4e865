namespace CdcService.Replication;

/// <summary>Writes numbers that fill a span exactly. Every event has several, and .NET's format strings take its slow path.</summary>
internal static class Digits
{
    public static int HexLength(uint value) => (System.Numerics.BitOperations.Log2(value) / 4) + 1;

    public static void Hex(ulong value, Span<byte> text)
    {
        for (var i = text.Length - 1; i >= 0; i--, value >>= 4)
            text[i] = "0123456789ABCDEF"u8[(int)(value & 15)];
    }

    /// <summary>False if the number has more digits.</summary>
    public static bool TryDecimal(ulong value, Span<byte> text)
    {
        for (var i = text.Length - 1; i >= 0; i--, value /= 10)
            text[i] = (byte)('0' + (value % 10));
        return value == 0;
    }
}
