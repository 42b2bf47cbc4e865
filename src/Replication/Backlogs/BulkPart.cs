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
        _storage.Append(message, lsn);
        Count++;
    }

    public void Seal(Lsn? end)
    {
        End = end;
        _storage.BeginReading();
    }

    /// <summary>Reads the next message, which is valid until the next call.</summary>
    public bool TryRead(out ReadOnlySpan<byte> message, out Lsn lsn) => _storage.TryRead(out message, out lsn, out _);

    public void Dispose() => _storage.Dispose();
}
