using System.Buffers.Binary;
using System.Globalization;
using System.Numerics;
using System.Text;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>The hashes that Debezium's <c>PartitionRouting</c> takes of a value. They are exact, so that rows stay in place.</summary>
internal static class JavaHashes
{
    private const ulong Seed = 9001;

    /// <summary>The <c>hashCode</c> of the Java object that Connect has for a value.</summary>
    public static int HashCode(ConnectValue value)
    {
        if (JavaText.MillisecondsOf(value) is { } time)
            return Fold(time);
        return value.Schema.Type switch
        {
            "string" => value.Text.Aggregate(0, (hash, unit) => (31 * hash) + unit),
            "boolean" => value.Text == "true" ? 1231 : 1237,
            "int8" or "int16" or "int32" => (int)value.Number,
            "int64" => Fold(value.Number),
            "float" => BitConverter.SingleToInt32Bits(float.Parse(value.Text, CultureInfo.InvariantCulture)),
            "double" => Fold(BitConverter.DoubleToInt64Bits(double.Parse(value.Text, CultureInfo.InvariantCulture))),
            "bytes" when value.Schema.Name == ConnectSchema.DecimalName => OfDecimal(value.ToDecimal()),
            "bytes" => value.Bytes.Reverse().Aggregate(1, (hash, next) => (31 * hash) + (sbyte)next),
            _ => throw new UnencodableException($"PartitionRouting cannot hash a {value.Schema.Type}. Name one of its fields."),
        };
    }

    /// <summary>Infinispan's early variant of MurmurHash3, over a text's UTF-8 or any other value's hash code.</summary>
    public static int Murmur(ConnectValue value)
    {
        if (value.Schema.Type == "string")
            return Murmur(Encoding.UTF8.GetBytes(value.Text));
        Span<byte> code = stackalloc byte[sizeof(int)];
        BinaryPrimitives.WriteInt32LittleEndian(code, HashCode(value));
        return Murmur(code);
    }

    private static int Fold(long number) => (int)(number ^ (number >>> 32));

    private static int OfDecimal((BigInteger Unscaled, int Scale) number)
    {
        var magnitude = BigInteger.Abs(number.Unscaled);
        var hash = 0;
        for (var shift = (int)magnitude.GetBitLength() / 32 * 32; shift >= 0; shift -= 32)
            hash = (31 * hash) + (int)(uint)((magnitude >> shift) & uint.MaxValue);
        return (31 * hash * number.Unscaled.Sign) + number.Scale;
    }

    private static int Murmur(ReadOnlySpan<byte> bytes)
    {
        var low = 0x9368E53C2F6AF274 ^ Seed;
        var high = 0x586DCD208F7CD3FDUL ^ Seed;
        var firstFactor = 0x87C37B91114253D5;
        var secondFactor = 0x4CF5AD432745937FUL;
        for (var start = 0; start < bytes.Length; start += 16)
        {
            var block = bytes.Slice(start, Math.Min(16, bytes.Length - start));
            var first = BitOperations.RotateLeft(WordOf(block, 0) * firstFactor, 23) * secondFactor;
            var second = BitOperations.RotateLeft(WordOf(block, 8) * secondFactor, 23) * firstFactor;
            low = (low ^ first) + high;
            high = (BitOperations.RotateLeft(high, 41) ^ second) + low;
            low = (low * 3) + 0x52DCE729;
            high = (high * 3) + 0x38495AB5;
            firstFactor = (firstFactor * 5) + 0x7B7D159C;
            secondFactor = (secondFactor * 5) + 0x6BCE6396;
        }

        high ^= (ulong)bytes.Length;
        low += high;
        high += low;
        return (int)((Scramble(low) + Scramble(high)) >> 32);
    }

    /// <summary>The bytes of a last, short block are signed, as Java's are.</summary>
    private static ulong WordOf(ReadOnlySpan<byte> block, int offset)
    {
        ulong word = 0;
        for (var i = offset; i < Math.Min(offset + 8, block.Length); i++)
            word ^= (block.Length == 16 ? block[i] : (ulong)(sbyte)block[i]) << (8 * (i - offset));
        return word;
    }

    private static ulong Scramble(ulong word)
    {
        word = (word ^ (word >> 33)) * 0xFF51AFD7ED558CCD;
        word = (word ^ (word >> 33)) * 0xC4CEB9FE1A85EC53;
        return word ^ (word >> 33);
    }
}
