using System.Buffers;
using System.Buffers.Text;
using System.Globalization;
using System.Runtime.CompilerServices;
using System.Text;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>JSON spelt as Kafka Connect's converter spells it. A key must be the same bytes to land on the same partition.</summary>
internal sealed class ConnectJson
{
    private const int LargestKept = 1024 * 1024;

    // Jackson also escapes each character outside the basic plane, as a surrogate pair.
    private static readonly SearchValues<byte> Escaped = SearchValues.Create([.. Enumerable.Range(0, 0x20).Concat(Enumerable.Range(0xF0, 5)).Select(c => (byte)c), (byte)'"', (byte)'\\']);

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
        (_bytes, _start, _length) = _bytes.Length > LargestKept ? ([], 0, 0) : (_bytes, _start, _start);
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

    /// <summary>Java's form of the shortest digits that identify a float or a double: <c>1.0</c>, <c>0.001</c>, <c>1.0E7</c>.</summary>
    public ConnectJson Real(double number, bool isSingle = false)
    {
        if (!double.IsFinite(number))
            return String(double.IsNaN(number) ? "NaN" : number > 0 ? "Infinity" : "-Infinity");
        var parts = (isSingle ? ((float)number).ToString(CultureInfo.InvariantCulture) : number.ToString(CultureInfo.InvariantCulture)).TrimStart('-').Split('E');
        var all = parts[0].Replace(".", "", StringComparison.Ordinal);
        var point = (parts[0].IndexOf('.') is >= 0 and var index ? index : all.Length) + (parts.Length > 1 ? int.Parse(parts[1], CultureInfo.InvariantCulture) : 0) - (all.Length - all.TrimStart('0').Length);
        var digits = all.Trim('0');
        return Raw(double.IsNegative(number) ? "-" : "").Raw(
            digits.Length == 0 ? "0.0"
            : point is < -2 or > 7 ? string.Create(CultureInfo.InvariantCulture, $"{digits[0]}.{digits.PadRight(2, '0')[1..]}E{point - 1}")
            : point <= 0 ? $"0.{new string('0', -point)}{digits}"
            : digits.PadRight(point + 1, '0').Insert(point, "."));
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

    private void Grow(int size)
    {
        var larger = GC.AllocateUninitializedArray<byte>((int)Math.Min(Array.MaxLength, Math.Max(_start > 0 ? 64 * 1024 : 2L * _length, Written.Length + size + 4096L + (Written.Length / 2))));
        Written.CopyTo(larger);
        (_bytes, _start, _length) = (larger, 0, _length - _start);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private Span<byte> Room(int size)
    {
        if (_bytes.Length - _length < size)
            Grow(size);
        return _bytes.AsSpan(_length);
    }
}
