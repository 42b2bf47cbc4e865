using System.Buffers;
using System.Buffers.Text;
using System.Globalization;
using System.Runtime.CompilerServices;
using System.Text;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>
/// Writes JSON exactly as Kafka Connect's converter does, because a key must have the same bytes to land on the same
/// partition.
/// </summary>
internal sealed class ConnectJson : ValueOutput
{
    // Besides control characters, Jackson escapes each character outside the basic plane, as a surrogate pair.
    // In UTF-8, those begin with one of the five bytes from 0xF0.
    private static readonly SearchValues<byte> Escaped = SearchValues.Create(
    [
        .. Enumerable.Range(0, 0x20).Select(c => (byte)c),
        .. Enumerable.Range(0xF0, 5).Select(c => (byte)c),
        (byte)'"',
        (byte)'\\',
    ]);

    public static string Of(Action<ConnectJson> write)
    {
        var json = new ConnectJson();
        write(json);
        return Encoding.UTF8.GetString(json.Written);
    }

    public static string Quote(string text) => Of(json => json.String(text));

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public ConnectJson Raw(ReadOnlySpan<byte> bytes)
    {
        Append(bytes);
        return this;
    }

    public ConnectJson Raw(string text)
    {
        Advance(Encoding.UTF8.GetBytes(text, Room(Encoding.UTF8.GetByteCount(text))));
        return this;
    }

    public override ConnectJson Null() => Raw("null"u8);

    public override ConnectJson Boolean(bool value) => Raw(value ? "true"u8 : "false"u8);

    public override ConnectJson Integer(ReadOnlySpan<byte> digits) => Raw(digits);

    public override ConnectJson Json(ReadOnlySpan<byte> json) => Raw(json);

    public override ConnectJson BeginJson() => this;

    public override void EndJson()
    {
    }

    public override ConnectJson Number(long? number)
    {
        if (number is null)
            return Null();
        Utf8Formatter.TryFormat(number.Value, Room(20), out var written);
        Advance(written);
        return this;
    }

    /// <summary>
    /// Writes the shortest digits that identify a float or a double, in Java's form: <c>1.0</c>, <c>0.001</c>, <c>1.0E7</c>.
    /// </summary>
    public override ConnectJson Real(double number, bool isSingle = false)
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

    public override ConnectJson String(string? text) => text is null ? Raw("null"u8) : String(Encoding.UTF8.GetBytes(text));

    public override ConnectJson String(ReadOnlySpan<byte> text)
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

    public override ConnectJson Bytes(ReadOnlySpan<byte> bytes)
    {
        Raw("\""u8);
        Base64.EncodeToUtf8(bytes, Room(Base64.GetMaxEncodedToUtf8Length(bytes.Length)), out _, out var written);
        Advance(written);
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
}
