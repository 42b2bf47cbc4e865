namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One record as Debezium would write it.</summary>
/// <param name="Topic">Its topic. A transform may have made the name illegal.</param>
/// <param name="Key">The record's key, or null when there is none.</param>
/// <param name="Value">The record's value, or <c>default</c> for a tombstone.</param>
/// <param name="Headers">Debezium's headers.</param>
internal readonly record struct DebeziumEvent(string Topic, byte[]? Key, ReadOnlyMemory<byte> Value, (string Name, byte[]? Value)[] Headers)
{
    public int? Partition { get; init; }

    public long? Timestamp { get; init; }
}
