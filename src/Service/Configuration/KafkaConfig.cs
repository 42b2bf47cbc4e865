using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Formats.Debezium;
using CdcService.Sinks.Kafka;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads a Kafka sink.</summary>
internal static class KafkaConfig
{
    public static SinkRegistration Read(string name, Section section, ChangeFormat format, SourceOptions source, ILogger logger)
    {
        var options = new KafkaSinkOptions { BootstrapServers = section.RequiredText("bootstrapServers", "localhost:9092"), Format = format };
        var prefix = format is DebeziumFormat debezium ? DebeziumFormat.TopicPart(debezium.Settings.Prefix) : null;
        options.Topic = section.Text("topic") ?? (prefix is null ? options.Topic : prefix + ".{schema}.{table}");
        options.MessageTopic = section.Text("messageTopic") ?? (prefix is null ? options.MessageTopic : prefix + ".message");
        options.TransactionTopic = section.Text("transactionTopic") ?? (prefix is null ? options.TransactionTopic : prefix + ".transaction");
        options.Tombstones = section.Flag("tombstones") ?? options.Tombstones;
        var id = section.Text("transactionalId");
        if (section.Choice("delivery", "atLeastOnce", "exactlyOnce") == "exactlyOnce")
            options.TransactionalId = id ?? DebeziumFormat.TopicPart($"cdc.{ConnectionText.DatabaseOf(source.Connection)}.{source.Slot}.{name}");
        else if (id is not null)
            section.Problem("transactionalId", "has no effect. Set \"delivery\": \"exactlyOnce\", or remove it");
        ReadTopics(section.Child("topics"), options);
        options.Outbox = ReadOutbox(section.Child("outbox"));
        section.Try("topic", () => new TopicNames(options));
        ReadProperties();
        section.Try("properties", () => ProducerSettings.Of(options));

        var sink = KafkaSink.Register(name, options, ReadProperties, logger);
        if (options.Outbox?.MessagePrefix is { } outbox && section.List("tables") is not null)
            sink.Rules.Messages = [outbox];
        return sink;

        void ReadProperties()
        {
            foreach (var (key, value) in section.Map("properties", separator: '.'))
                options.Properties[key] = value;
        }
    }

    private static void ReadTopics(Section section, KafkaSinkOptions options)
    {
        options.CreateTopics = section.Flag("create") ?? options.CreateTopics;
        (options.Partitions, options.Replicas) = (section.Number("partitions", least: 1), section.Number("replicas", least: 1, most: short.MaxValue));
        foreach (var setting in section.Map("settings", separator: '.'))
            options.TopicSettings.Add(setting);
        foreach (var rename in section.Children("rename"))
        {
            var (pattern, replacement) = (rename.RequiredText("pattern", @"cdc\\.public\\.(.*)"), rename.RequiredText("to", "$1"));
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

    private static Outbox? ReadOutbox(Section section)
    {
        var (outbox, tables) = (new Outbox { MessagePrefix = section.Text("messagePrefix") }, section.Tables("tables"));
        var filter = new TableFilter(tables ?? (outbox.MessagePrefix is null ? ["*.outbox", "*.outboxevent"] : []));
        outbox = outbox with
        {
            IsTable = table => filter.Matches(table.Schema, table.Name),
            Topic = section.Text("topic") ?? outbox.Topic,
            RouteBy = section.Text("routeBy") ?? outbox.RouteBy,
            Key = section.Text("key") ?? outbox.Key,
            Id = section.Text("id") ?? outbox.Id,
            Payload = section.Text("payload") ?? outbox.Payload,
            Headers = section.Map("headers"),
            TombstoneOnEmptyPayload = section.Flag("tombstoneOnEmptyPayload") ?? false,
            KeyEncoding = section.Choice<OutboxEncoding>("keyEncoding") ?? default,
            PayloadEncoding = section.Choice<OutboxEncoding>("payloadEncoding") ?? default,
        };
        return section.IsPresent ? outbox : null;
    }
}
