using System.Globalization;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication;

/// <summary>A location in the write-ahead log, written as PostgreSQL does: <c>0/16B3748</c>.</summary>
/// <param name="Value">The byte offset in the log.</param>
public readonly record struct Lsn(ulong Value) : IComparable<Lsn>, IUtf8SpanFormattable
{
    /// <summary>Whether the left one comes first.</summary>
    public static bool operator <(Lsn left, Lsn right) => left.Value < right.Value;

    /// <summary>Whether the left one comes last.</summary>
    public static bool operator >(Lsn left, Lsn right) => left.Value > right.Value;

    /// <summary>Whether the left one comes first or is the same.</summary>
    public static bool operator <=(Lsn left, Lsn right) => left.Value <= right.Value;

    /// <summary>Whether the left one comes last or is the same.</summary>
    public static bool operator >=(Lsn left, Lsn right) => left.Value >= right.Value;

    /// <summary>Reads the form that <see cref="ToString"/> writes.</summary>
    /// <exception cref="FormatException">The text is not an LSN.</exception>
    public static Lsn Parse(string text)
    {
        if (text.Split('/') is [var first, var second]
            && uint.TryParse(first, NumberStyles.AllowHexSpecifier, null, out var high)
            && uint.TryParse(second, NumberStyles.AllowHexSpecifier, null, out var low))
        {
            return new Lsn(((ulong)high << 32) | low);
        }

        throw new FormatException($"\"{text}\" is not an LSN such as 0/16B3748.");
    }

    /// <inheritdoc/>
    public int CompareTo(Lsn other) => Value.CompareTo(other.Value);

    /// <inheritdoc/>
    public override string ToString() => $"{Value >> 32:X}/{(uint)Value:X}";

    /// <inheritdoc/>
    public bool TryFormat(
        Span<byte> utf8Destination, out int bytesWritten, ReadOnlySpan<char> format = default, IFormatProvider? provider = null)
    {
        var slash = Digits.HexLength((uint)(Value >> 32));
        var length = slash + 1 + Digits.HexLength((uint)Value);
        bytesWritten = length <= utf8Destination.Length ? length : 0;
        if (bytesWritten == 0)
            return false;
        Digits.Hex(Value >> 32, utf8Destination[..slash]);
        utf8Destination[slash] = (byte)'/';
        Digits.Hex(Value, utf8Destination[(slash + 1)..bytesWritten]);
        return true;
    }

    internal static Lsn Max(Lsn left, Lsn right) => left > right ? left : right;

    internal static Lsn Min(Lsn left, Lsn right) => left < right ? left : right;
}
