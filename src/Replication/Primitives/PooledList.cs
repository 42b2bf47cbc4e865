using System.Buffers;
using System.Runtime.CompilerServices;

namespace CdcService.Replication.Primitives;

/// <summary>A growing list on pooled arrays. Reading it after <see cref="Dispose"/> finds it empty, never someone else's data.</summary>
internal sealed class PooledList<T>(int capacity = 0) : IBufferWriter<T>, IDisposable
{
    // Larger arrays bypass the shared pool, which would keep the array of one huge value alive for minutes.
    private static readonly int LargestPooled = 4 * 1024 * 1024 / Unsafe.SizeOf<T>();

    private T[] _items = Rent(capacity);

    public int Count { get; private set; }

    public int Capacity => _items.Length;

    public Span<T> Span => _items.AsSpan(0, Count);

    public Memory<T> Memory => _items.AsMemory(0, Count);

    public ref T this[int index] => ref Span[index];

    public void Add(in T item)
    {
        if (Count == _items.Length)
            Grow(1);
        _items[Count++] = item;
    }

    public void AddRange(ReadOnlySpan<T> items)
    {
        items.CopyTo(GetSpan(items.Length));
        Count += items.Length;
    }

    public Span<T> GetSpan(int sizeHint = 0)
    {
        Reserve(sizeHint);
        return _items.AsSpan(Count);
    }

    public Memory<T> GetMemory(int sizeHint = 0)
    {
        Reserve(sizeHint);
        return _items.AsMemory(Count);
    }

    public void Advance(int count) => Count += count;

    public void Truncate(int count)
    {
        if (RuntimeHelpers.IsReferenceOrContainsReferences<T>())
            Span[count..].Clear();
        Count = count;
    }

    /// <summary>Empties the list for reuse, and lets go of an array that one huge item left behind.</summary>
    public void Clear()
    {
        if (_items.Length > LargestPooled)
            Dispose();
        Truncate(0);
    }

    public void Dispose()
    {
        Truncate(0);
        Return(_items);
        _items = [];
    }

    private static T[] Rent(int size) => size > LargestPooled ? GC.AllocateUninitializedArray<T>(size) : ArrayPool<T>.Shared.Rent(size);

    private static void Return(T[] items)
    {
        if (items.Length <= LargestPooled)
            ArrayPool<T>.Shared.Return(items);
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private void Reserve(int size)
    {
        if (_items.Length - Count < Math.Max(size, 1))
            Grow(Math.Max(size, 1));
    }

    private void Grow(int more)
    {
        // The extra sixteenth leaves room for the few bytes that follow a huge value, which would otherwise double its array.
        var needed = checked(Count + more);
        var wanted = Math.Max(needed + (needed / 16L), _items.Length * 2L);
        var larger = Rent((int)Math.Min(Array.MaxLength, wanted));
        var count = Count;
        Span.CopyTo(larger);
        Dispose();
        _items = larger;
        Count = count;
    }
}
