using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Formats.Registry;
using CdcService.Sinks.Kafka;

[assembly: SinkPlugin(
    typeof(KafkaPlugin), "kafka", version: "", "Kafka topics, at least once or exactly once.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Kafka;

internal sealed class KafkaPlugin : ISinkPlugin
{
    private enum Delivery
    {
        AtLeastOnce,
        ExactlyOnce,
    }

    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new KafkaSinkOptions
        {
            BootstrapServers = settings.RequiredText("bootstrapServers", "The brokers: host:port, with commas between.", "localhost:9092"),
            Format = setup.Format,
        };
        options.Topic = settings.Text(
            "topic", "A table's topic. In Debezium's format the default starts with its prefix, as do the next two.", options.Topic);
        options.MessageTopic = settings.Text(
            "messageTopic", "The topic of logical messages; PREFIX.message in Debezium's format.", options.MessageTopic);
        options.TransactionTopic = settings.Text(
            "transactionTopic", "The topic of Debezium's transaction metadata.", options.TransactionTopic);
        options.HeartbeatTopic = settings.Text(
            "heartbeatTopic", "The topic of heartbeats in Debezium's format; __debezium-heartbeat.PREFIX.", options.HeartbeatTopic);
        options.Tombstones = settings.Flag("tombstones", "Whether a key that is gone gets a record without a value.", options.Tombstones);
        ReadSecrets(settings, options);
        options.GetToken = LoginSettings.Read(setup, options.BootstrapServers);
        options.TransactionalId = ReadTransactionalId(setup);
        options.HasDefaultId = !settings.Has("transactionalId");
        options.LargeRecords = settings.Choice<LargeRecords>(
            "largeRecords", "mark sends a record that is over the size limit with [markers](kafka.md#large-records) for its large values.");
        ReadTopics(settings.Section("topics"), options);
        options.Outbox = ReadOutbox(settings.Section("outbox"));
        if (settings.Check("topic", () => _ = new TopicNames(options)))
            settings.Check("schemaRegistry", () => _ = new RecordMaker(options));
        settings.Check("properties", () => ProducerSettings.Of(options));

        var sink = KafkaSink.Register(setup.Name, options, () => ReadSecrets(settings, options), setup.Logger);

        // A sink with a list of tables takes no messages unless it asks for them.
        if (options.Outbox?.MessagePrefix is { } prefix && settings.Has("tables"))
            sink.Rules.Messages = [prefix];
        return DebeziumComparison.Track(sink, options);
    }

    private static void ReadSecrets(SettingsSection settings, KafkaSinkOptions options)
    {
        foreach (var (key, value) in settings.Map("properties", "librdkafka's properties, such as those for SASL and TLS.", separator: '.'))
            options.Properties[key] = value;
        options.SchemaRegistry = SchemaRegistrySettings.Read(settings.Section("schemaRegistry"));
    }

    private static string? ReadTransactionalId(SinkSetup setup)
    {
        var settings = setup.Settings;
        var delivery = settings.Choice<Delivery>("delivery", "exactlyOnce uses Kafka's transactions.");
        var otherwise = DebeziumFormat.TopicPart($"cdc.{setup.Database}.{setup.Source.Slot}.{setup.Name}");
        var id = settings.Text(
            "transactionalId", "For exactlyOnce. No other producer may use it. The pipeline's id is added to the default.", otherwise);
        if (delivery == Delivery.ExactlyOnce)
            return id;
        if (settings.Has("transactionalId"))
            settings.Problem("transactionalId", "has no effect. Set \"delivery\": \"exactlyOnce\", or remove it");
        return null;
    }

    private static void ReadTopics(SettingsSection settings, KafkaSinkOptions options)
    {
        options.CreateTopics = settings.Flag("create", "Whether a missing topic is created.", options.CreateTopics);
        options.Partitions = settings.Number("partitions", "A created topic's partitions, if not the broker's default.", least: 1);
        options.Replicas = settings.Number("replicas", "Its replication factor, likewise.", least: 1, most: short.MaxValue);
        foreach (var setting in settings.Map("settings", "Its settings, such as cleanup.policy.", separator: '.'))
            options.TopicSettings.Add(setting);
        options.TopicGroups.AddRange(settings.Sections("groups").Select(TopicGroupSettings.Read));
        foreach (var rename in settings.Sections("rename"))
        {
            var pattern = rename.RequiredText("pattern", "A regular expression for a whole topic name.", @"cdc\\.public\\.(.*)");
            var replacement = rename.RequiredText("to", "Its replacement, with $1 for the first group.", "$1");
            try
            {
                options.TopicRenames.Add((new Regex($@"\A(?:{pattern})\z", RegexOptions.None, TimeSpan.FromSeconds(1)), replacement));
            }
            catch (ArgumentException)
            {
                rename.Problem("pattern", "is not a regular expression");
            }
        }
    }

    private static Outbox? ReadOutbox(SettingsSection settings)
    {
        var outbox = new Outbox { MessagePrefix = settings.Text("messagePrefix", "Logical messages with this prefix are outbox events.") };
        outbox.Tables = settings.Tables("tables", "The outbox tables. With messagePrefix the default is none.", outbox.Tables);
        outbox.Topic = settings.Text("topic", "An event's topic.", outbox.Topic);
        outbox.RouteBy = settings.Text("routeBy", "The field that fills {route}.", outbox.RouteBy);
        outbox.Key = settings.Text("key", "The field that is the record's key.", outbox.Key);
        outbox.Id = settings.Text("id", "The field that is the header id.", outbox.Id);
        outbox.Payload = settings.Text("payload", "The field that is the record's value.", outbox.Payload);
        foreach (var header in settings.Map("headers", "More fields, by the name of their header."))
            outbox.Headers.Add(header);
        outbox.TombstoneOnEmptyPayload = settings.Flag("tombstoneOnEmptyPayload", "Whether a blank payload makes a tombstone.");
        outbox.KeyEncoding = settings.Choice<OutboxEncoding>(
            "keyEncoding", "raw is byte for byte. json and jsonSchema are what Connect's JSON converter writes.");
        outbox.PayloadEncoding = settings.Choice<OutboxEncoding>("payloadEncoding", "The same for the value.");
        return settings.IsPresent ? outbox : null;
    }
}
