using System.Globalization;
using System.Text;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication;

/// <summary>
/// Where a change stands in commit order. For a streamed change it is the same on every replay. Its text is the
/// event's <c>id</c>, and sorts as the positions do.
/// </summary>
/// <param name="Lsn">The commit LSN. For a message outside any transaction, the message's own.</param>
/// <param name="Ordinal">The change's number in its transaction, from 1. Zero outside a transaction.</param>
/// <param name="Sequence">
/// Zero for a streamed change. An event that a snapshot or backfill made has the LSN and ordinal that the stream had
/// reached, and a sequence number of its own.
/// </param>
public readonly record struct Position(Lsn Lsn, long Ordinal, long Sequence = 0) : IComparable<Position>, IUtf8SpanFormattable
{
    /// <summary>The most bytes that the text takes.</summary>
    public const int MaxLength = 44;

    private const int StreamedLength = 27;

    /// <summary>Whether the left one comes first.</summary>
    public static bool operator <(Position left, Position right) => left.CompareTo(right) < 0;

    /// <summary>Whether the left one comes last.</summary>
    public static bool operator >(Position left, Position right) => left.CompareTo(right) > 0;

    /// <summary>Whether the left one comes first or is the same.</summary>
    public static bool operator <=(Position left, Position right) => left.CompareTo(right) <= 0;

    /// <summary>Whether the left one comes last or is the same.</summary>
    public static bool operator >=(Position left, Position right) => left.CompareTo(right) >= 0;

    /// <summary>Reads an event's <c>id</c>.</summary>
    /// <exception cref="FormatException">The text is not an id.</exception>
    public static Position Parse(string text)
    {
        var parts = text.Split('-');
        long sequence = 0;
        if (parts is [{ Length: 16 }, { Length: 10 }] or [{ Length: 16 }, { Length: 10 }, { Length: 16 }]
            && ulong.TryParse(parts[0], NumberStyles.AllowHexSpecifier, null, out var lsn)
            && long.TryParse(parts[1], NumberStyles.None, null, out var ordinal)
            && (parts.Length == 2 || long.TryParse(parts[2], NumberStyles.AllowHexSpecifier, null, out sequence)))
        {
            return new Position(new Lsn(lsn), ordinal, sequence);
        }

        throw new FormatException($"\"{text}\" is not an event id such as 00000000016B3748-0000000002.");
    }

    /// <inheritdoc/>
    public int CompareTo(Position other)
    {
        if (Lsn != other.Lsn)
            return Lsn.CompareTo(other.Lsn);
        if (Ordinal != other.Ordinal)
            return Ordinal.CompareTo(other.Ordinal);
        return Sequence.CompareTo(other.Sequence);
    }

    /// <inheritdoc/>
    public override string ToString()
    {
        Span<byte> text = stackalloc byte[MaxLength];
        TryFormat(text, out var length);
        return Encoding.ASCII.GetString(text[..length]);
    }

    /// <inheritdoc/>
    public bool TryFormat(
        Span<byte> utf8Destination, out int bytesWritten, ReadOnlySpan<char> format = default, IFormatProvider? provider = null)
    {
        // The text is 16 hex digits of LSN, a dash and 10 decimal digits of ordinal. A sequence adds a dash and 16 hex digits.
        var length = Sequence == 0 ? StreamedLength : MaxLength;
        var fits = utf8Destination.Length >= length && Digits.TryDecimal((ulong)Ordinal, utf8Destination[17..StreamedLength]);
        bytesWritten = fits ? length : 0;
        if (!fits)
            return false;
        Digits.Hex(Lsn.Value, utf8Destination[..16]);
        utf8Destination[16] = (byte)'-';
        if (Sequence != 0)
        {
            utf8Destination[StreamedLength] = (byte)'-';
            Digits.Hex((ulong)Sequence, utf8Destination[(StreamedLength + 1)..MaxLength]);
        }

        return true;
    }

    internal static Position Max(Position left, Position right) => left > right ? left : right;
}
