using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Imports the brokers, the producer's properties and the creation of topics.</summary>
internal static partial class KafkaImport
{
    private const string Producer = "producer.override.", Creation = "topic.creation.default.";

    // These properties have the same names in the Java producer and in librdkafka.
    private static readonly string[] SameName =
    [
        "security.protocol", "sasl.mechanism", "compression.type", "linger.ms", "client.id", "batch.size",
        "request.timeout.ms", "transaction.timeout.ms",
    ];

    public static void Apply(Connector connector, string? brokers, JsonObject sink)
    {
        var named = connector.Map(Producer + "bootstrap.servers", "the sink's bootstrapServers")
            ?? connector.Map("bootstrap.servers", "the sink's bootstrapServers");
        if ((brokers ?? named) is null)
        {
            connector.Note("The brokers, their credentials and often the converters are set in the Connect worker's file, not here."
                + " Check bootstrapServers, and debezium.schemas.");
        }

        sink.PutText("bootstrapServers", brokers ?? named ?? "localhost:9092");
        if (connector.Peek("debezium.sink.type") is not (null or "kafka"))
            connector.Refuse("debezium.sink.type", "only kafka is imported. Change the sink's type, and keep its format");
        if (connector.Choice("exactly.once.support", "the sink's delivery", "requested", "required") == "required")
            sink["delivery"] = "exactlyOnce";
        sink.Put("tombstones", connector.Flag("tombstones.on.delete", "the sink's tombstones"));
        sink.Put("properties", Properties(connector));
        sink.Put("topics", Topics(connector));
    }

    private static JsonObject Properties(Connector connector)
    {
        var properties = new JsonObject();
        foreach (var name in SameName)
            properties.PutText(name, connector.Map(Producer + name, "the sink's properties"));
        properties.PutText("message.max.bytes", connector.Map(Producer + "max.request.size", "the sink's properties"));
        if (connector.Peek(Producer + "sasl.jaas.config") is { } jaas && Username().Match(jaas) is { Success: true } user)
        {
            connector.Map(Producer + "sasl.jaas.config", "the sink's properties");
            properties.PutText("sasl.username", user.Groups[1].Value);
            properties["sasl.password"] = "${KAFKA_PASSWORD}";
            connector.Note("The Kafka password is not copied. Set KAFKA_PASSWORD.");
        }

        foreach (var key in connector.Keys.Where(key => key.StartsWith(Producer + "ssl.", StringComparison.Ordinal)))
        {
            connector.Refuse(
                key,
                "librdkafka takes PEM files. Set ssl.ca.location, ssl.certificate.location and ssl.key.location in the sink's properties");
        }

        return properties;
    }

    private static JsonObject Topics(Connector connector)
    {
        var topics = new JsonObject();
        topics.Put("create", connector.Flag("topic.creation.enable", "the sink's topics"));
        foreach (var key in connector.Keys.Where(key => key.StartsWith(Creation, StringComparison.Ordinal)))
        {
            var name = key[Creation.Length..];
            var value = connector.Map(key, "the sink's topics");
            if (name is "partitions" or "replication.factor")
            {
                int? count = int.TryParse(value, out var number) && number > 0 ? number : null;
                topics.Put(name == "partitions" ? name : "replicas", count);
            }
            else
            {
                topics.Child("settings").PutText(name, value);
            }
        }

        return topics;
    }

    [GeneratedRegex("""username\s*=\s*["']([^"']*)""")]
    private static partial Regex Username();
}
