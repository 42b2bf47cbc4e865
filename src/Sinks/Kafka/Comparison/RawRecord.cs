using CdcService.Replication;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>A record of either side, as bytes of its own.</summary>
internal sealed record RawRecord(string Topic, byte[]? Key, byte[]? Value, (string Name, byte[]? Value)[] Headers)
{
    /// <summary>The most memory that the records of each side may take.</summary>
    public const long MostBytes = 256 * 1024 * 1024;

    private const int Overhead = 600;

    /// <summary>For a record of cdc's it is -1, unless a transform has chosen one.</summary>
    public int Partition { get; init; } = -1;

    /// <summary>Debezium's records have the next three.</summary>
    public long Offset { get; init; }

    public long Timestamp { get; init; }

    /// <summary>Where cdc's producer would put a record with this key, if that is known.</summary>
    public int? PartitionOfKey { get; init; }

    /// <summary>cdc's records have the next three.</summary>
    public Table? Table { get; init; }

    public Lsn CommitLsn { get; init; }

    public uint? Xid { get; init; }

    public long Size => Overhead + (Key?.Length ?? 0) + (Value?.Length ?? 0) + Headers.Sum(header => header.Value?.Length ?? 0);
}
