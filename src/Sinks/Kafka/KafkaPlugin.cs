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
            BootstrapServers = settings.RequiredText(
                "bootstrapServers", "The Kafka brokers, as host:port, separated by commas.", "localhost:9092"),
            Format = setup.Format,
        };
        options.Topic = settings.Text(
            "topic",
            "The topic of each table's events. cdc fills in {schema} and {table}. "
            + "In the debezium format, the default starts with debezium.prefix.",
            options.Topic);
        options.MessageTopic = settings.Text(
            "messageTopic",
            "The topic of logical messages. In the debezium format, the default is debezium.prefix plus .message.",
            options.MessageTopic);
        options.TransactionTopic = settings.Text(
            "transactionTopic",
            "The topic of transaction metadata in the debezium format. The default starts with debezium.prefix.",
            options.TransactionTopic);
        options.HeartbeatTopic = settings.Text(
            "heartbeatTopic",
            "The topic of heartbeats in the debezium format. The default ends with debezium.prefix.",
            options.HeartbeatTopic);
        options.Tombstones = settings.Flag(
            "tombstones",
            "Whether cdc writes a tombstone, a record without a value, when a row is deleted or its key changes.",
            options.Tombstones);
        ReadSecrets(settings, options);
        options.GetToken = LoginSettings.Read(setup, options.BootstrapServers);
        options.TransactionalId = ReadTransactionalId(setup);
        options.HasDefaultId = !settings.Has("transactionalId");
        options.LargeRecords = settings.Choice<LargeRecords>(
            "largeRecords",
            "What cdc does with a record over the size limit. mark replaces its largest values with [markers](kafka.md#large-records).");
        ReadTopics(settings.Section("topics"), options);
        options.Outbox = ReadOutbox(settings.Section("outbox"));
        settings.Suggest("format", "\"debezium\"", asComment: true);
        settings.Suggest("delivery", "\"exactlyOnce\"", asComment: true);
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
        var delivery = settings.Choice<Delivery>("delivery", "The delivery guarantee. `exactlyOnce` uses Kafka's transactions.");
        var otherwise = DebeziumFormat.TopicPart($"cdc.{setup.Database}.{setup.Source.Slot}.{setup.Name}");
        var id = settings.Text(
            "transactionalId",
            "The [transactional id](kafka.md#the-transactional-id) for `exactlyOnce`. No other producer may use it. "
            + "cdc appends a dot and the pipeline's id to the default, so grant rights on the default as a prefix.",
            otherwise);
        if (delivery == Delivery.ExactlyOnce)
            return id;
        if (settings.Has("transactionalId"))
            settings.Problem("transactionalId", "has no effect. Set \"delivery\": \"exactlyOnce\", or remove it");
        return null;
    }

    private static void ReadTopics(SettingsSection settings, KafkaSinkOptions options)
    {
        options.CreateTopics = settings.Flag("create", "Whether cdc creates a topic that does not exist.", options.CreateTopics);
        options.Partitions = settings.Number(
            "partitions", "The number of partitions of a topic that cdc creates. The default is the broker's.", least: 1);
        options.Replicas = settings.Number(
            "replicas", "The replication factor of a topic that cdc creates. The default is the broker's.", least: 1, most: short.MaxValue);
        var topicSettings = settings.Map("settings", "The settings of a topic that cdc creates, such as cleanup.policy.", separator: '.');
        foreach (var setting in topicSettings)
            options.TopicSettings.Add(setting);
        options.TopicGroups.AddRange(settings.Sections("groups").Select(TopicGroupSettings.Read));
        foreach (var rename in settings.Sections("rename"))
        {
            var pattern = rename.RequiredText(
                "pattern", "A regular expression that matches the whole name of a topic to rename.", @"cdc\\.public\\.(.*)");
            var replacement = rename.RequiredText("to", "The topic's new name. $1 stands for the pattern's first group.", "$1");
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
        var prefix = settings.Text("messagePrefix", "The prefix of the logical messages that cdc treats as outbox events.");
        var outbox = new Outbox { MessagePrefix = prefix };
        outbox.Tables = settings.Tables("tables", "The outbox tables. With messagePrefix the default is none.", outbox.Tables);
        outbox.Topic = settings.Text("topic", "The topic of an outbox event. cdc fills in {route}.", outbox.Topic);
        outbox.RouteBy = settings.Text("routeBy", "The column or message field whose value replaces {route}.", outbox.RouteBy);
        outbox.Key = settings.Text("key", "The column or message field that becomes the record's key.", outbox.Key);
        outbox.Id = settings.Text("id", "The column or message field that becomes the header id.", outbox.Id);
        outbox.Payload = settings.Text("payload", "The column or message field that becomes the record's value.", outbox.Payload);
        foreach (var header in settings.Map("headers", "More headers, each with the column or message field that fills it."))
            outbox.Headers.Add(header);
        outbox.TombstoneOnEmptyPayload = settings.Flag(
            "tombstoneOnEmptyPayload", "Whether an event with an empty payload becomes a tombstone.");
        outbox.KeyEncoding = settings.Choice<OutboxEncoding>(
            "keyEncoding",
            "How cdc writes the key. raw copies its bytes. "
            + "json and jsonSchema match Kafka Connect's JSON converter, without and with a schema.");
        outbox.PayloadEncoding = settings.Choice<OutboxEncoding>(
            "payloadEncoding", "How cdc writes the payload. The values mean the same as for keyEncoding.");
        return settings.IsPresent ? outbox : null;
    }
}
