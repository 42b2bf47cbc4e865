using System.Buffers;
using System.Globalization;
using System.Runtime.CompilerServices;

namespace CdcService.Sinks.Formats;

/// <summary>Writes a run of short fields, whose greatest length is known, into one span of a buffer.</summary>
internal ref struct SpanWriter(IBufferWriter<byte> output, int maxLength)
{
    private readonly Span<byte> _span = output.GetSpan(maxLength);
    private int _length;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Write(scoped ReadOnlySpan<byte> bytes)
    {
        bytes.CopyTo(_span[_length..]);
        _length += bytes.Length;
    }

    public void Write<T>(T value, ReadOnlySpan<char> format = default)
        where T : IUtf8SpanFormattable
    {
        if (!value.TryFormat(_span[_length..], out var written, format, CultureInfo.InvariantCulture))
            throw new InvalidOperationException("The fields are longer than was declared.");
        _length += written;
    }

    /// <summary>Writes a UTC time in ISO 8601, with the six decimals that PostgreSQL keeps.</summary>
    public void WriteQuoted(DateTime utc)
    {
        // The round-trip format is the fast one. It ends with a seventh decimal and a Z, so those two are overwritten.
        Write("\""u8);
        Write(utc, "O");
        _length -= 2;
        Write("Z\""u8);
    }

    public readonly void Advance() => output.Advance(_length);
}
