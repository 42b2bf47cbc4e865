namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One record as Debezium would write it.</summary>
/// <param name="Key">The record's key, or null when there is none.</param>
/// <param name="Value">The record's value, or <c>default</c> for a tombstone.</param>
/// <param name="Headers">The headers that are particular to this record.</param>
internal readonly record struct DebeziumEvent(byte[]? Key, ReadOnlyMemory<byte> Value, (string Name, byte[]? Value)[] Headers);
