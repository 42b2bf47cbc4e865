using System.Buffers;
using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Types;

/// <summary>
/// Appends JSON text to a buffer. Unlike <see cref="System.Text.Json.Utf8JsonWriter"/> it keeps no state per level,
/// has no limit on a value's size, and escapes only what <c>to_json</c> does.
/// </summary>
internal ref struct JsonWriter(IBufferWriter<byte> output, bool bigNumbersAsStrings)
{
    private const int SmallestSpan = 256;

    // The bytes that a JSON string must escape: the control characters, the quote and the backslash.
    private static readonly SearchValues<byte> Escaped =
        SearchValues.Create([.. Enumerable.Range(0, 0x20).Select(c => (byte)c), (byte)'"', (byte)'\\']);

    private Span<byte> _span;
    private int _written;

    public readonly bool BigNumbersAsStrings => bigNumbersAsStrings;

    public static byte[] PropertyName(string name)
    {
        using var bytes = new PooledList<byte>();
        var json = new JsonWriter(bytes, false);
        json.WriteString(Encoding.UTF8.GetBytes(name));
        json.Write(':');
        json.Flush();
        return bytes.Span.ToArray();
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Write(char ascii)
    {
        if (_written == _span.Length)
            Renew(1);
        _span[_written++] = (byte)ascii;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Write(scoped ReadOnlySpan<byte> bytes)
    {
        if (_span.Length - _written < bytes.Length)
            Renew(bytes.Length);
        bytes.CopyTo(_span[_written..]);
        _written += bytes.Length;
    }

    public void Separate(ref bool first)
    {
        if (!first)
            Write(',');
        first = false;
    }

    public void WriteString(scoped ReadOnlySpan<byte> text)
    {
        Write('"');
        while (text.IndexOfAny(Escaped) is >= 0 and var index)
        {
            Write(text[..index]);
            WriteEscape(text[index]);
            text = text[(index + 1)..];
        }

        Write(text);
        Write('"');
    }

    public void Flush()
    {
        if (_written > 0)
            output.Advance(_written);
        _span = default;
        _written = 0;
    }

    private void WriteEscape(byte value)
    {
        Write('\\');

        // Some characters have a short escape, which stands at the same index in the second string.
        var index = "\"\\\b\f\n\r\t"u8.IndexOf(value);
        if (index >= 0)
        {
            Write("\"\\bfnrt"[index]);
            return;
        }

        Write("u00"u8);
        Write("01"[value >> 4]);
        Write("0123456789abcdef"[value & 15]);
    }

    private void Renew(int size)
    {
        Flush();
        _span = output.GetSpan(Math.Max(size, SmallestSpan));
    }
}
