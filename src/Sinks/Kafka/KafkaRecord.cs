using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <param name="Topic">A legal name.</param>
/// <param name="Key">Null when there is none.</param>
/// <param name="Value">For a tombstone it is <c>default</c>, which differs from an empty value.</param>
/// <param name="Headers">In order.</param>
/// <param name="Cause">The change that it is made from.</param>
internal readonly record struct KafkaRecord(
    string Topic, byte[]? Key, ReadOnlyMemory<byte> Value, (string Name, byte[]? Value)[] Headers, Change Cause)
{
    /// <summary>The partitioner chooses.</summary>
    public const int AnyPartition = -1;

    public int Partition { get; init; } = AnyPartition;

    /// <summary>In milliseconds since 1970. Zero is the time when it is produced.</summary>
    public long Timestamp { get; init; }

    public int Size
    {
        get
        {
            var size = (Key?.Length ?? 0) + Value.Length;
            foreach (var (name, value) in Headers)
                size += name.Length + (value?.Length ?? 0);
            return size;
        }
    }
}
