using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using CdcService.Replication.Primitives;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Replication.Transactions;

/// <summary>
/// Stores messages that are appended, perhaps truncated, and then read once from the start. The newest are in memory,
/// and the older ones may have been spilled to a file.
/// </summary>
internal sealed class SpoolStorage(SpoolSpace space) : IDisposable
{
    private const int ChunkSize = 256 * 1024;

    private readonly PooledList<byte> _memory = new();
    private SafeFileHandle? _file;
    private long _fileLength;
    private long _fileRead;
    private int _memoryRead;
    private int _charged;

    public long Length => _fileLength + _memory.Count;

    /// <summary>Stores a message with its position in the WAL, and with a tag whose meaning is up to the caller.</summary>
    public void Append(ReadOnlySpan<byte> body, Lsn lsn, int tag = 0)
    {
        var header = new Header(body.Length, tag, lsn);
        _memory.AddRange(MemoryMarshal.AsBytes(new ReadOnlySpan<Header>(in header)));

        // A large body is held back, so that it is not copied into memory if it is about to be spilled.
        if (body.Length < ChunkSize)
        {
            _memory.AddRange(body);
            body = default;
        }

        Charge(_memory.Count + body.Length);
        if (space.IsOverBudget && (_charged >= ChunkSize / 4))
            Spill(body);
        else if (!body.IsEmpty)
            _memory.AddRange(body);
    }

    public void Truncate(long length)
    {
        _memory.Truncate((int)Math.Max(length - _fileLength, 0));
        _fileLength = Math.Min(_fileLength, length);
        Charge(_memory.Count);
    }

    /// <summary>Prepares for reading. It must be called once, between the last append and the first read.</summary>
    public void BeginReading()
    {
        if (_file is not null)
            Spill(default);
    }

    /// <summary>Reads the next message, which is valid until the next call.</summary>
    public bool TryRead(out ReadOnlySpan<byte> message, out Lsn lsn, out int tag)
    {
        var bytes = Read(Unsafe.SizeOf<Header>());
        var header = bytes.IsEmpty ? default : MemoryMarshal.Read<Header>(bytes);
        lsn = header.Lsn;
        tag = header.Tag;
        message = Read(header.Length);
        return !bytes.IsEmpty;
    }

    public void Clear()
    {
        _file?.Dispose();
        _memory.Clear();
        _file = null;
        _fileLength = 0;
        _fileRead = 0;
        _memoryRead = 0;
        Charge(0);
    }

    public void Dispose()
    {
        Clear();
        _memory.Dispose();
    }

    /// <summary>Sets how many bytes this storage counts against the shared memory budget.</summary>
    private void Charge(int bytes)
    {
        space.InMemory += bytes - _charged;
        _charged = bytes;
    }

    /// <summary>Appends what is in memory, and then <paramref name="more"/>, to the file, and frees the memory.</summary>
    private void Spill(ReadOnlySpan<byte> more)
    {
        try
        {
            _file ??= space.CreateFile();
            RandomAccess.Write(_file, _memory.Span, _fileLength);
            RandomAccess.Write(_file, more, _fileLength + _memory.Count);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentOutOfRangeException)
        {
            // ArgumentOutOfRangeException is how .NET reports a file that is too large for its file system.
            throw space.Explain(e);
        }

        _fileLength += _memory.Count + more.Length;
        _memory.Dispose();
        Charge(0);
    }

    private ReadOnlySpan<byte> Read(int count)
    {
        if (_memory.Count - _memoryRead < count && !Refill(count))
            return default;
        _memoryRead += count;
        return _memory.Span.Slice(_memoryRead - count, count);
    }

    private bool Refill(int count)
    {
        if (_file is null || _fileRead == _fileLength)
            return false;

        // The unread rest of the last chunk is read from the file again, so that an entry is always in one piece.
        _fileRead -= _memory.Count - _memoryRead;
        var length = (int)Math.Min(Math.Max(count, ChunkSize), _fileLength - _fileRead);
        _memory.Clear();
        _memoryRead = 0;
        while (_memory.Count < length)
        {
            var missing = length - _memory.Count;
            var read = RandomAccess.Read(_file, _memory.GetSpan(missing)[..missing], _fileRead);
            if (read == 0)
                throw space.Explain(new EndOfStreamException());
            _memory.Advance(read);
            _fileRead += read;
        }

        return true;
    }

    private readonly record struct Header(int Length, int Tag, Lsn Lsn);
}
