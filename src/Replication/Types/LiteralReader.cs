using System.Buffers;

namespace CdcService.Replication.Types;

/// <summary>Reads the items of an array, composite or hstore text, and undoes their quoting.</summary>
internal ref struct LiteralReader(ReadOnlySpan<byte> text, string what) : IDisposable
{
    private readonly int _length = text.Length;
    private ReadOnlySpan<byte> _rest = text;
    private byte[]? _scratch;

    public readonly bool AtEnd => _rest.IsEmpty;

    public readonly bool Sees(char ascii) => !_rest.IsEmpty && _rest[0] == ascii;

    public bool Skip(char ascii)
    {
        if (!Sees(ascii))
            return false;
        _rest = _rest[1..];
        return true;
    }

    public void Expect(char ascii)
    {
        if (!Skip(ascii))
            throw Malformed($"'{ascii}'");
    }

    public readonly void ExpectEnd()
    {
        if (!AtEnd)
            throw Malformed("the end");
    }

    /// <summary>Reads an unquoted item, up to either of two characters or to the end of the text.</summary>
    public ReadOnlySpan<byte> Bare(char stop, char otherStop)
    {
        var index = _rest.IndexOfAny((byte)stop, (byte)otherStop);
        var length = index >= 0 ? index : _rest.Length;
        var item = _rest[..length];
        _rest = _rest[length..];
        return item;
    }

    /// <summary>
    /// Reads a quoted item, which is valid until the next one is read. Arrays and hstore escape a character with a backslash,
    /// and composites by doubling it.
    /// </summary>
    public ReadOnlySpan<byte> Quoted()
    {
        Expect('"');
        var length = 0;
        while (true)
        {
            var index = _rest.IndexOfAny((byte)'"', (byte)'\\');
            if (index < 0 || _rest[index..] is [(byte)'\\'])
                throw Malformed("a closing quote");
            var run = _rest[..index];
            var closes = _rest[index..] is [(byte)'"'] or [(byte)'"', not (byte)'"', ..];
            _rest = _rest[(index + 1)..];

            // An item without escapes needs no copy.
            if (closes && length == 0)
                return run;

            _scratch ??= ArrayPool<byte>.Shared.Rent(_length);
            run.CopyTo(_scratch.AsSpan(length));
            length += run.Length;
            if (closes)
                return _scratch.AsSpan(0, length);
            _scratch[length++] = _rest[0];
            _rest = _rest[1..];
        }
    }

    public readonly FormatException Malformed(string expected) =>
        new($"Malformed {what}: expected {expected} at offset {_length - _rest.Length}.");

    public void Dispose()
    {
        if (_scratch is not null)
            ArrayPool<byte>.Shared.Return(_scratch);
        _scratch = null;
    }
}
