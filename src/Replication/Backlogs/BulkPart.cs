using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;

namespace CdcService.Replication;

/// <summary>The messages that one query decoded. They wait on disk, so that the query never waits for a sink.</summary>
internal sealed class BulkPart(string directory) : IDisposable
{
    private readonly SpoolStorage _storage = new(new SpoolSpace(directory, memoryBudget: 512 * 1024));

    public long Bytes => _storage.Length;

    public long Count { get; private set; }

    /// <summary>How far the log has been decoded. Null if the part was cut short, perhaps inside a transaction.</summary>
    public Lsn? End { get; private set; }

    public void Add(ReadOnlySpan<byte> message, Lsn lsn)
    {
        var header = new Header(message.Length, lsn);
        _storage.Append(MemoryMarshal.AsBytes(new ReadOnlySpan<Header>(in header)), message);
        Count++;
    }

    public void Seal(Lsn? end)
    {
        End = end;
        _storage.BeginReading();
    }

    /// <summary>Reads the next message, which is valid until the next call.</summary>
    public bool TryRead(out ReadOnlySpan<byte> message, out Lsn lsn)
    {
        var bytes = _storage.Read(Unsafe.SizeOf<Header>());
        var header = bytes.IsEmpty ? default : MemoryMarshal.Read<Header>(bytes);
        lsn = header.Lsn;
        message = _storage.Read(header.Length);
        return !message.IsEmpty;
    }

    public void Dispose() => _storage.Dispose();

    private readonly record struct Header(int Length, Lsn Lsn);
}
