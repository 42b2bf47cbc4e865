using System.Buffers;
using System.Buffers.Text;
using System.Globalization;
using System.Runtime.CompilerServices;
using System.Text;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>
/// Writes JSON exactly as Kafka Connect's converter does, because a key must have the same bytes to land on the same
/// partition.
/// </summary>
internal sealed class ConnectJson
{
    private const int LargestKept = 1024 * 1024;

    // Besides control characters, Jackson escapes each character outside the basic plane, as a surrogate pair.
    // In UTF-8, those begin with one of the five bytes from 0xF0.
    private static readonly SearchValues<byte> Escaped = SearchValues.Create(
    [
        .. Enumerable.Range(0, 0x20).Select(c => (byte)c),
        .. Enumerable.Range(0xF0, 5).Select(c => (byte)c),
        (byte)'"',
        (byte)'\\',
    ]);

    private byte[] _bytes = new byte[256];
    private int _start, _length;

    public ReadOnlySpan<byte> Written => _bytes.AsSpan(_start.._length);

    public static string Of(Action<ConnectJson> write)
    {
        var json = new ConnectJson();
        write(json);
        return Encoding.UTF8.GetString(json.Written);
    }

    public static string Quote(string text) => Of(json => json.String(text));

    /// <summary>Returns what was written, and starts anew.</summary>
    public byte[] Take()
    {
        var taken = Written.ToArray();
        Clear();
        return taken;
    }

    /// <summary>Like <see cref="Take"/>, with no copy: what follows is written behind it, or in a new array.</summary>
    public ReadOnlyMemory<byte> Leave()
    {
        var left = _bytes.AsMemory(_start.._length);
        _start = _length;
        return left;
    }

    public ConnectJson Clear()
    {
        if (_bytes.Length > LargestKept)
        {
            _bytes = [];
            _start = 0;
        }

        _length = _start;
        return this;
    }

    public ConnectJson Raw(ReadOnlySpan<byte> bytes)
    {
        bytes.CopyTo(Room(bytes.Length));
        _length += bytes.Length;
        return this;
    }

    public ConnectJson Raw(string text)
    {
        var written = Encoding.UTF8.GetBytes(text, Room(Encoding.UTF8.GetByteCount(text)));
        _length += written;
        return this;
    }

    public ConnectJson Number(long? number)
    {
        if (number is null)
            return Raw("null"u8);
        Utf8Formatter.TryFormat(number.Value, Room(20), out var written);
        _length += written;
        return this;
    }

    /// <summary>
    /// Writes the shortest digits that identify a float or a double, in Java's form: <c>1.0</c>, <c>0.001</c>, <c>1.0E7</c>.
    /// </summary>
    public ConnectJson Real(double number, bool isSingle = false)
    {
        if (double.IsNaN(number))
            return String("NaN");
        if (double.IsInfinity(number))
            return String(number > 0 ? "Infinity" : "-Infinity");
        var shortest = isSingle
            ? ((float)number).ToString(CultureInfo.InvariantCulture)
            : number.ToString(CultureInfo.InvariantCulture);
        var parts = shortest.TrimStart('-').Split('E');
        var mantissa = parts[0];
        var exponent = parts.Length > 1 ? int.Parse(parts[1], CultureInfo.InvariantCulture) : 0;
        var allDigits = mantissa.Replace(".", "", StringComparison.Ordinal);
        var wholeDigits = mantissa.IndexOf('.') is >= 0 and var index ? index : allDigits.Length;
        var leadingZeros = allDigits.Length - allDigits.TrimStart('0').Length;

        // The place of the decimal point is counted from the first significant digit.
        var point = wholeDigits + exponent - leadingZeros;
        Raw(double.IsNegative(number) ? "-" : "");
        return Raw(InJavaForm(allDigits.Trim('0'), point));
    }

    public ConnectJson String(string? text) => text is null ? Raw("null"u8) : String(Encoding.UTF8.GetBytes(text));

    public ConnectJson String(ReadOnlySpan<byte> text)
    {
        Raw("\""u8);
        while (text.IndexOfAny(Escaped) is >= 0 and var index)
        {
            Raw(text[..index]);
            var length = 1;
            if ("\"\\\b\f\n\r\t"u8.IndexOf(text[index]) is >= 0 and var known)
            {
                Raw("\\\"\\\\\\b\\f\\n\\r\\t"u8.Slice(2 * known, 2));
            }
            else
            {
                Rune.DecodeFromUtf8(text[index..], out var rune, out length);
                Raw(string.Concat(rune.ToString().Select(unit => $"\\u{(int)unit:X4}")));
            }

            text = text[(index + length)..];
        }

        return Raw(text).Raw("\""u8);
    }

    public ConnectJson Bytes(ReadOnlySpan<byte> bytes)
    {
        Raw("\""u8);
        Base64.EncodeToUtf8(bytes, Room(Base64.GetMaxEncodedToUtf8Length(bytes.Length)), out _, out var written);
        _length += written;
        return Raw("\""u8);
    }

    private static string InJavaForm(string digits, int point)
    {
        if (digits.Length == 0)
            return "0.0";
        if (point is < -2 or > 7)
            return string.Create(CultureInfo.InvariantCulture, $"{digits[0]}.{digits.PadRight(2, '0')[1..]}E{point - 1}");
        if (point <= 0)
            return $"0.{new string('0', -point)}{digits}";
        return digits.PadRight(point + 1, '0').Insert(point, ".");
    }

    private void Grow(int size)
    {
        var usual = _start > 0 ? 64 * 1024 : 2L * _length;
        var needed = Written.Length + size + 4096L + (Written.Length / 2);
        var capacity = (int)Math.Min(Array.MaxLength, Math.Max(usual, needed));
        var larger = GC.AllocateUninitializedArray<byte>(capacity);
        Written.CopyTo(larger);
        _bytes = larger;
        _length -= _start;
        _start = 0;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private Span<byte> Room(int size)
    {
        if (_bytes.Length - _length < size)
            Grow(size);
        return _bytes.AsSpan(_length);
    }
}
