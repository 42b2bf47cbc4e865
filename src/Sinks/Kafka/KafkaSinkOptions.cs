using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings of a <see cref="KafkaSink"/>.</summary>
public sealed class KafkaSinkOptions
{
    /// <summary>One or more <c>host:port</c>, with commas between.</summary>
    public required string BootstrapServers { get; set; }

    /// <summary>The topic of a table's changes, in which <c>{schema}</c> and <c>{table}</c> are replaced.</summary>
    public string Topic { get; set; } = "cdc.{schema}.{table}";

    /// <summary>The topic of logical messages.</summary>
    public string MessageTopic { get; set; } = "cdc.messages";

    /// <summary>Whether a record without a value follows a delete, and precedes a change of key, so that compaction drops the old key.</summary>
    public bool Tombstones { get; set; } = true;

    /// <summary>The records' values.</summary>
    public ChangeFormat Format { get; set; } = new JsonFormat();

    /// <summary>librdkafka properties, such as those for SASL and TLS. Those that would break the delivery guarantee are refused.</summary>
    public IDictionary<string, string> Properties { get; } = new Dictionary<string, string>();

    /// <summary>What one producer has learnt for the next.</summary>
    internal BatchLimit BatchLimit { get; } = new();
}
