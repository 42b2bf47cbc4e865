using System.Diagnostics;
using CdcService.Replication.Transactions;

namespace CdcService.Replication.Backlogs;

/// <summary>The messages that one query decoded. They wait on disk, so that the query never waits for a sink.</summary>
internal sealed class BulkPart(string directory) : IDisposable
{
    private readonly SpoolStorage _storage = new(new SpoolSpace(directory, memoryBudget: 512 * 1024));
    private readonly long _begunAt = Stopwatch.GetTimestamp();

    public long Bytes => _storage.Length;

    public long Count { get; private set; }

    /// <summary>How far the WAL has been decoded. It is null if the part was cut short, perhaps inside a transaction.</summary>
    public Lsn? End { get; private set; }

    /// <summary>
    /// Whether bulk reading ends with this part, because a later part would leave a gap, or because the stream would do
    /// better from here on.
    /// </summary>
    public bool IsLast { get; private set; }

    /// <summary>The length of the stretch of WAL that the query was asked to decode.</summary>
    public ulong WalBytes { get; init; }

    /// <summary>How long it took to fetch.</summary>
    public TimeSpan Elapsed { get; private set; }

    public void Add(ReadOnlySpan<byte> message, Lsn lsn)
    {
        _storage.Append(message, lsn);
        Count++;
    }

    /// <summary>Ends the writing of the part, after which it can be read.</summary>
    public void Seal(Lsn? end, bool isLast)
    {
        End = end;
        IsLast = isLast || end is null;
        Elapsed = Stopwatch.GetElapsedTime(_begunAt);
        _storage.BeginReading();
    }

    /// <summary>Reads the next message, which is valid until the next call.</summary>
    public bool TryRead(out ReadOnlySpan<byte> message, out Lsn lsn) => _storage.TryRead(out message, out lsn, out _);

    public void Dispose() => _storage.Dispose();
}
