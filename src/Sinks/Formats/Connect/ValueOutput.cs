using System.Runtime.CompilerServices;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>A buffer that takes values of Connect's types. Each of a PostgreSQL type's writers serves JSON and Avro through it.</summary>
internal abstract class ValueOutput
{
    private const int LargestKept = 1024 * 1024;

    private byte[] _bytes = new byte[256];
    private int _start;
    private int _length;

    public ReadOnlySpan<byte> Written => _bytes.AsSpan(_start.._length);

    public abstract ValueOutput Null();

    public abstract ValueOutput Boolean(bool value);

    public abstract ValueOutput Number(long? number);

    /// <summary>A whole number in decimal digits.</summary>
    public abstract ValueOutput Integer(ReadOnlySpan<byte> digits);

    public abstract ValueOutput Real(double number, bool isSingle = false);

    public abstract ValueOutput String(string? text);

    public abstract ValueOutput String(ReadOnlySpan<byte> text);

    public abstract ValueOutput Bytes(ReadOnlySpan<byte> bytes);

    /// <summary>A value as Connect's JSON converter writes it.</summary>
    public abstract ValueOutput Json(ReadOnlySpan<byte> json);

    /// <summary>Returns where to write such a value piece by piece, until <see cref="EndJson"/>.</summary>
    public abstract ConnectJson BeginJson();

    public abstract void EndJson();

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

    public void Clear()
    {
        if (_bytes.Length > LargestKept)
        {
            _bytes = [];
            _start = 0;
        }

        _length = _start;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Append(ReadOnlySpan<byte> bytes)
    {
        bytes.CopyTo(Room(bytes.Length));
        _length += bytes.Length;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    protected Span<byte> Room(int size)
    {
        if (_bytes.Length - _length < size)
            Grow(size);
        return _bytes.AsSpan(_length);
    }

    protected void Advance(int written) => _length += written;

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
}
