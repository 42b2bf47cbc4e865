namespace CdcService.Sinks.Formats.Connect;

/// <summary>A record between the connector and the converters. Transforms change it in place.</summary>
internal sealed class ConnectRecord(string topic, ConnectValue? key, ConnectValue? value)
{
    public string Topic { get; set; } = topic;

    /// <summary>Null when there is neither a key nor a schema for one.</summary>
    public ConnectValue? Key { get; set; } = key;

    /// <summary>Null for a tombstone.</summary>
    public ConnectValue? Value { get; set; } = value;

    /// <summary>Null leaves it to the partitioner.</summary>
    public int? Partition { get; set; }

    /// <summary>In milliseconds since 1970. Null leaves it to the producer.</summary>
    public long? Timestamp { get; set; }

    public List<(string Name, ConnectValue Value)> Headers { get; init; } = [];

    /// <summary>For a tombstone, the envelope of the delete that it follows.</summary>
    public ConnectValue? Delete { get; init; }

    public bool IsTombstone => Value is null or { IsNull: true };

    /// <summary>The value, if it is the envelope of a table's change.</summary>
    public ConnectValue? Envelope => Value is { IsNull: false, Schema.IsEnvelope: true } ? Value : null;
}
