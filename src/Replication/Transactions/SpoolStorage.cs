using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using CdcService.Replication.Primitives;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Replication.Transactions;

/// <summary>Messages that are appended, perhaps cut back, and then read once from the start. The head may be in a file; the tail is in memory.</summary>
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

    /// <summary>Keeps a message with its place in the log, and a number that is the caller's own.</summary>
    public void Append(ReadOnlySpan<byte> body, Lsn lsn, int tag = 0)
    {
        var header = new Header(body.Length, tag, lsn);
        _memory.AddRange(MemoryMarshal.AsBytes(new ReadOnlySpan<Header>(in header)));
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

    /// <summary>Call it once, between the last append and the first read.</summary>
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
        (lsn, tag) = (header.Lsn, header.Tag);
        message = Read(header.Length);
        return !bytes.IsEmpty;
    }

    public void Clear()
    {
        _file?.Dispose();
        _memory.Clear();
        (_file, _fileLength, _fileRead, _memoryRead) = (null, 0, 0, 0);
        Charge(0);
    }

    public void Dispose()
    {
        Clear();
        _memory.Dispose();
    }

    private void Charge(int bytes)
    {
        space.InMemory += bytes - _charged;
        _charged = bytes;
    }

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
            // The last is how .NET reports a file that is too large for its file system.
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

        // What is left of the last chunk is read again, so that an entry is always in one piece.
        _fileRead -= _memory.Count - _memoryRead;
        var length = (int)Math.Min(Math.Max(count, ChunkSize), _fileLength - _fileRead);
        _memory.Clear();
        _memoryRead = 0;
        while (_memory.Count < length)
        {
            var read = RandomAccess.Read(_file, _memory.GetSpan(length - _memory.Count)[..(length - _memory.Count)], _fileRead);
            if (read == 0)
                throw space.Explain(new EndOfStreamException());
            _memory.Advance(read);
            _fileRead += read;
        }

        return true;
    }

    private readonly record struct Header(int Length, int Tag, Lsn Lsn);
}
