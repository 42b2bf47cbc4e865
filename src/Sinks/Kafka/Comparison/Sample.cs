using System.Text.Json;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>A record, with what pairing needs to know of it. It is decoded again when it is compared, to save memory.</summary>
internal sealed class Sample(RawRecord raw)
{
    public RawRecord Raw => raw;

    /// <summary>Is equal for keys whose compared fields are equal. Null if the record has no key.</summary>
    public required string? KeyPrint { get; init; }

    /// <summary>The same for the value. Null for a tombstone.</summary>
    public required string? ValuePrint { get; init; }

    /// <summary>The transaction, if the record tells it. A tombstone has that of the record with its key ahead of it.</summary>
    public long? Xid { get; set; }

    /// <summary>The change's place in the log, if the record tells it.</summary>
    public ulong? Lsn { get; init; }

    /// <summary>What the result lists the record under.</summary>
    public required string? Table { get; init; }

    /// <summary>False for what no change in the log gives: a heartbeat, a row of a snapshot, or another connector's record.</summary>
    public bool IsOfChange { get; init; }
}

/// <summary>A key or a value, decoded.</summary>
/// <param name="Encoding">How it is written, in words.</param>
/// <param name="Schema">Its schema, from the wrapper or the registry. Undefined if it has none.</param>
/// <param name="Payload">Its data. Undefined if there is none, and a string if it is not JSON.</param>
/// <param name="Body">The bytes, without a registry's id.</param>
internal readonly record struct Part(string Encoding, JsonElement Schema, JsonElement Payload, ReadOnlyMemory<byte> Body);

/// <summary>A record of cdc's, and the one of Debezium's that is taken to be of the same change.</summary>
internal sealed record Pair(Sample Ours, Sample Theirs, List<(string Field, string Debezium, string Cdc)> Differences)
{
    /// <summary>If not, Debezium's may be of an earlier change of the same row, with the right one still to come.</summary>
    public bool IsCertain => Differences.Count == 0 || (Ours.Xid is not null && Ours.Xid == Theirs.Xid);
}
