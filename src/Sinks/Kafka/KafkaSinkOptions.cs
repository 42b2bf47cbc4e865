using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Kafka;

namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Kafka"/>.</summary>
public sealed class KafkaSinkOptions
{
    /// <summary>One or more <c>host:port</c>, with commas between.</summary>
    public required string BootstrapServers { get; set; }

    /// <summary>The topic of a table's changes, in which <c>{schema}</c> and <c>{table}</c> are replaced.</summary>
    /// <remarks>The default is <c>cdc.{schema}.{table}</c>. In Debezium's format each default topic begins with its prefix.</remarks>
    public string Topic { get => field ?? Joined("{schema}", "{table}"); set; }

    /// <summary>The topic of logical messages.</summary>
    public string MessageTopic { get => field ?? (Format is DebeziumFormat ? $"{Prefix}.message" : "cdc.messages"); set; }

    /// <summary>
    /// Whether a record without a value follows a delete, and precedes a change of key, so that compaction drops the old key.
    /// </summary>
    public bool Tombstones { get; set; } = true;

    /// <summary>The records' values.</summary>
    public ChangeFormat Format { get; set; } = new JsonFormat();

    /// <summary>librdkafka properties, such as those for SASL and TLS. Those that would break the delivery guarantee are refused.</summary>
    public IDictionary<string, string> Properties { get; } = new Dictionary<string, string>();

    /// <summary>
    /// Set it for exactly-once delivery: each batch is then a Kafka transaction with its position, which is kept in the topic
    /// of this name with <c>.position</c> added. No other producer may use it.
    /// </summary>
    public string? TransactionalId { get; set; }

    /// <summary>Whether a topic that is missing is created, where the broker allows it.</summary>
    public bool CreateTopics { get; set; } = true;

    /// <summary>A created topic's partitions. Null leaves it to the broker.</summary>
    public int? Partitions { get; set; }

    /// <summary>A created topic's replication factor. Null leaves it to the broker.</summary>
    public int? Replicas { get; set; }

    /// <summary>A created topic's settings, such as <c>cleanup.policy</c>.</summary>
    public IDictionary<string, string> TopicSettings { get; } = new Dictionary<string, string>();

    /// <summary>The topic of Debezium's transaction boundaries.</summary>
    public string TransactionTopic { get => field ?? Joined("transaction"); set; }

    /// <summary>The topic of heartbeats in Debezium's format. In the others they are logical messages.</summary>
    public string HeartbeatTopic { get => field ?? $"__debezium-heartbeat{Delimiter}{Prefix}"; set; }

    /// <summary>A schema registry for the keys and the values. Null uses none.</summary>
    public SchemaRegistryOptions? SchemaRegistry { get; set; }

    /// <summary>Replacements that are applied in turn to each topic's name.</summary>
    public List<(Regex Pattern, string Replacement)> TopicRenames { get; } = [];

    /// <summary>Routes the application's own events, as Debezium's outbox router does. Null routes none.</summary>
    public Outbox? Outbox { get; set; }

    /// <summary>Settings for some of the created topics. The first group that matches a topic counts.</summary>
    public List<KafkaTopicGroup> TopicGroups { get; } = [];

    /// <summary>What becomes of a change whose record is over the producer's or the broker's size limit.</summary>
    public LargeRecords LargeRecords { get; set; }

    /// <summary>
    /// Gives a token for SASL OAUTHBEARER, which is then the default mechanism. Each client calls it on a thread of its own, when
    /// it starts and again before its token expires. If it throws, the exception's message is logged.
    /// </summary>
    public Func<KafkaToken>? GetToken { get; set; }

    /// <summary>Whether <see cref="TransactionalId"/> is only the start of the id. See <see cref="TransactionalIds"/>.</summary>
    internal bool HasDefaultId { get; set; }

    /// <summary>It is kept here so that the next producer starts with what this one has learnt.</summary>
    internal ClusterMemory Memory { get; } = new();

    private string Prefix => Format is DebeziumFormat debezium ? DebeziumFormat.TopicPart(debezium.Settings.Prefix) : "cdc";

    private string Delimiter => Format is DebeziumFormat debezium ? debezium.Settings.Delimiter : ".";

    private string Joined(params string[] parts) => string.Join(Delimiter, [Prefix, .. parts]);
}
