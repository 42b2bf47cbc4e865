using System.Globalization;
using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>The librdkafka properties of a sink's producer.</summary>
internal static class ProducerSettings
{
    private static readonly Dictionary<string, string> Defaults = new()
    {
        ["compression.type"] = "lz4",

        // Java's hash. Unlike murmur2_random it sends all records without a key to one partition, which keeps their order.
        ["partitioner"] = "murmur2",
    };

    // The properties that the delivery guarantee depends on: each one's names, the values that a user may give it (none
    // for some), and why any other is refused.
    private static readonly (string[] Names, string[] Values, string Reason)[] Fixed =
    [
        (["acks", "request.required.acks"], ["all", "-1"], "an acknowledged record must survive its leader"),
        (["enable.idempotence"], ["true"], "retries would reorder records"),
        (["enable.gapless.guarantee"], ["true"], "records after a failed one would be written"),
        (["message.timeout.ms", "delivery.timeout.ms"], ["0"], "a record could time out while later ones succeed"),
        (["delivery.report.only.error", "enabled_events"], [], "delivery reports are the acknowledgements"),
        (["queuing.strategy"], [], "records must keep their order"),
        (["transactional.id"], [], "transactionalId sets it"),
        (["bootstrap.servers", "metadata.broker.list"], [], "bootstrapServers sets it"),
        (["test.mock.num.brokers"], [], "records would go to a cluster inside this process"),
    ];

    public static Dictionary<string, string> Of(KafkaSinkOptions options) => Of(options, options.TransactionalId);

    public static Dictionary<string, string> Of(KafkaSinkOptions options, string? transactionalId)
    {
        if (string.IsNullOrWhiteSpace(options.BootstrapServers))
            throw new CdcException(CdcErrorKind.Configuration, "bootstrapServers is empty. Set it to a broker, such as localhost:9092.");
        foreach (var (name, value) in options.Properties)
        {
            var bareName = name.StartsWith("topic.", StringComparison.Ordinal) ? name[6..] : name;
            if (Objection(bareName, value) is { } reason)
            {
                throw new CdcException(
                    CdcErrorKind.Configuration, $"The Kafka property {name} cannot have this value: {reason}. Remove it.");
            }
        }

        var settings = ConnectionSettings.Of(options);
        foreach (var (name, value) in Defaults)
            settings.TryAdd(name, value);
        if (ForbidsAutoCreation(options))
            settings.TryAdd("allow.auto.create.topics", "false");
        foreach (var (names, values, _) in Fixed.Where(rule => rule.Values.Length > 0))
            settings[names[0]] = values[0];
        if (transactionalId is { } id)
        {
            // A transaction fails as a whole, at the latest when it times out, so it can leave no gap.
            settings.Remove("enable.gapless.guarantee");
            settings.Remove("message.timeout.ms");
            settings["transactional.id"] = id;
        }

        // See KafkaProducer. A value that is no duration is left for librdkafka to refuse.
        if (Linger(options) is not null)
            settings["linger.ms"] = "100";

        // See StallWatch.
        settings["debug"] = settings.TryGetValue("debug", out var contexts) ? $"{contexts},msg" : "msg";

        // RecordQueue takes the reports itself, as events.
        settings["dotnet.producer.enable.background.poll"] = "false";
        settings["dotnet.producer.enable.delivery.reports"] = "false";
        settings["enabled_events"] = $"{Librdkafka.DeliveryEvent}";
        if (options.Memory.BatchLimit.Bytes is { } bytes)
            settings["batch.size"] = bytes.ToString(CultureInfo.InvariantCulture);
        return settings;
    }

    /// <summary>The reader needs no rights on its group, which librdkafka asks for and the reader never joins.</summary>
    public static ConsumerConfig ForReading(KafkaSinkOptions options) => new(ConnectionSettings.Of(options))
    {
        GroupId = options.TransactionalId ?? "cdc-verify",
        IsolationLevel = IsolationLevel.ReadCommitted,
        AutoOffsetReset = AutoOffsetReset.Earliest,
        AllowAutoCreateTopics = false,
        EnableAutoCommit = false,
        EnablePartitionEof = true,
        FetchWaitMaxMs = 50,
        QueuedMaxMessagesKbytes = 8192,
        FetchQueueBackoffMs = 10,
    };

    /// <summary>A broker would bring a deleted topic back with its own defaults, before the sink could create it as configured.</summary>
    public static bool ForbidsAutoCreation(KafkaSinkOptions options) =>
        options.CreateTopics && options is not { Partitions: null, Replicas: null, TopicSettings.Count: 0, TopicGroups.Count: 0 };

    /// <summary>The user's <c>linger.ms</c>, which the sink applies itself. It is null if librdkafka would refuse the value.</summary>
    public static TimeSpan? Linger(KafkaSinkOptions options)
    {
        const int MostMilliseconds = 900_000;
        var text = ConnectionSettings.Of(options).GetValueOrDefault("linger.ms", "0");
        var isValid = double.TryParse(text, CultureInfo.InvariantCulture, out var number) && number is >= 0 and <= MostMilliseconds;
        return isValid ? TimeSpan.FromMilliseconds(number) : null;
    }

    public static TimeSpan TransactionTimeout(KafkaSinkOptions options) =>
        TimeSpan.FromMilliseconds(NumberOf(options, "transaction.timeout.ms") ?? 60_000);

    /// <summary>The most that a key, a value and headers may have together. librdkafka also counts the record's framing.</summary>
    public static int LargestRecord(KafkaSinkOptions options)
    {
        const int DefaultLimit = 1_000_000;
        const int Framing = 200;
        return (NumberOf(options, "message.max.bytes") ?? DefaultLimit) - Framing;
    }

    private static int? NumberOf(KafkaSinkOptions options, string property) =>
        options.Properties.TryGetValue(property, out var text) && int.TryParse(text, CultureInfo.InvariantCulture, out var number)
            ? number
            : null;

    private static string? Objection(string name, string value)
    {
        if (name.StartsWith("dotnet.", StringComparison.Ordinal))
            return "the sink needs its delivery reports";
        if (name == "partitioner" && value == "random")
            return "one key's records must stay in one partition";
        var broken = Array.Find(
            Fixed, rule => rule.Names.Contains(name) && !rule.Values.Contains(value, StringComparer.OrdinalIgnoreCase));
        return broken.Reason;
    }
}
