using System.Diagnostics;
using CdcService.DeadLetters;
using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Elasticsearch;
using CdcService.Sinks.Files;
using CdcService.Sinks.Formats.Debezium;
using CdcService.Sinks.Notify;
using CdcService.Sinks.Sqlite;
using CdcService.Sinks.Webhook;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads the entries of <c>sinks</c>. A sink's secrets are read again each time that it is opened.</summary>
internal sealed class SinkConfig(SourceOptions source, List<LoadedPlugin> plugins, int count, ILogger logger)
{
    private readonly HashSet<string> _targets = [];

    public static OrderedDictionary<string, string> BuiltIn { get; } = new()
    {
        ["kafka"] = "Kafka topics, at least once or exactly once.",
        ["file"] = "A JSON Lines file.",
        ["stdout"] = "JSON Lines on standard output.",
        ["audit"] = "A hash-chained log, in files or a table.",
        ["sqlite"] = "An embedded full-text index.",
        ["elasticsearch"] = "An Elasticsearch index for each table.",
        ["opensearch"] = "An OpenSearch index for each table.",
        ["webhook"] = "HTTP POSTs of JSON arrays.",
        ["notify"] = "PostgreSQL LISTEN channels.",
    };

    /// <summary>The directories of the sinks that have been read, by name.</summary>
    public Dictionary<string, DeadLetterDirectory> DeadLetters { get; } = [];

    public SinkRegistration? Read(Section section)
    {
        var (given, type) = (section.Text("name"), section.Choice("type", [.. BuiltIn.Keys, .. plugins.Select(plugin => plugin.Id)]));
        section.Require("type", "\"stdout\"");
        var name = given ?? type!;
        var format = type is null or "audit" or "sqlite" or "elasticsearch" or "opensearch" ? null : FormatConfig.Read(section, source);
        var sink = type switch
        {
            null => null,
            "kafka" => KafkaConfig.Read(name, section, format!, source, logger),
            "file" => FileSink.Register(name, RequiredPath(section, "changes.jsonl"), format!),
            "stdout" => Stdout(name, section, format!),
            "audit" => Audit(name, section),
            "sqlite" => SqliteSink.Register(name, RequiredPath(section, "search.db")),
            "elasticsearch" or "opensearch" => ElasticsearchSink.Register(name, () => HttpSinkConfig.Elasticsearch(section), logger),
            "webhook" => section.Try("url", () => WebhookSink.Register(name, () => HttpSinkConfig.Webhook(section, format!))) ?? Unusable(name),
            "notify" => Notify(name, section, format!),
            _ => section.Try("type", () => plugins.Find(plugin => plugin.Id == type)!.Register(new SinkSetup(name, section.Directory, format!, logger, section.Text))),
        };
        if (sink is null)
        {
            section.IgnoreOtherKeys();
            return null;
        }

        sink.Destination = DestinationOf(type!, section);
        RuleConfig.Read(section, sink);
        if (format is DebeziumFormat)
            FormatConfig.ReadDebeziumChoices(section, sink);
        sink.BatchBytes = section.Size("batchSize") ?? sink.BatchBytes;

        // No encoding is kept for a lone file, so the same memory lets reading go on through a longer sync.
        sink.BufferBytes = section.Size("bufferSize") ?? (type == "file" && count == 1 ? 2 * sink.BufferBytes : sink.BufferBytes);
        sink.Unchanged = section.Choice<UnchangedValues>("unchanged") ?? sink.Unchanged;
        if (section.FullPath("deadLetters") is { } directory)
            sink.DeadLetter = (DeadLetters[sink.Name] = new DeadLetterDirectory(directory, sink.Name)).KeepAsync;
        return sink;
    }

    /// <summary>The settings as they are written, so that it is the same in each container and has no secret. A URL gives only its host.</summary>
    private static string DestinationOf(string type, Section section)
    {
        string[] keys = ["path", "directory", "table", "index", "bootstrapServers", "topic", "channel"];
        var host = Uri.TryCreate(section.Raw("url")?.Text, UriKind.Absolute, out var url) ? url.Authority : null;
        return string.Join('\n', [type, host, .. keys.Select(key => section.Raw(key)?.Text)]);
    }

    /// <summary>Stands for a sink whose problem has been noted, so that the rest of its entry is still checked.</summary>
    private static SinkRegistration Unusable(string name) => new(name, _ => throw new UnreachableException());

    private SinkRegistration Notify(string name, Section section, ChangeFormat format)
    {
        var (channel, messages) = (section.Text("channel") ?? NotifySink.DefaultChannel, section.Text("messageChannel") ?? "cdc_messages");
        section.Text("connection");
        return section.Try("channel", () => NotifySink.Register(name, () => section.Text("connection") ?? source.Connection, channel, messages, format)) ?? Unusable(name);
    }

    private SinkRegistration Stdout(string name, Section section, ChangeFormat format)
    {
        if (!_targets.Add("stdout"))
            section.Problem("type", "is a second stdout sink, and their lines would mix. Keep one");
        return StdoutSink.Register(name, format);
    }

    private SinkRegistration Audit(string name, Section section)
    {
        var options = new AuditSinkOptions { Directory = OwnPath(section, "directory"), Connection = section.Text("connection"), Key = section.Text("key"), Format = FormatConfig.ReadJson(section) };
        options.Table = section.Text("table") ?? options.Table;
        options.SegmentBytes = section.Size("segmentSize") ?? options.SegmentBytes;
        if (options.Connection is not null && !_targets.Add($"{options.Connection} {options.Table}"))
            section.Problem("table", "is another sink's too. Give each its own");
        if (section.Try("table", () => SinkDatabase.Quote(options.Table)) is null)
            return Unusable(name);
        return section.Try(options.Key == "" ? "key" : "directory", () => AuditSink.Register(name, options, () => section.Text("connection"), logger)) ?? Unusable(name);
    }

    private string RequiredPath(Section section, string example)
    {
        var path = OwnPath(section, "path");
        section.Require("path", $"\"{example}\"");
        return path ?? example;
    }

    private string? OwnPath(Section section, string key)
    {
        var path = section.FullPath(key);
        if (path is not null && !_targets.Add(path))
            section.Problem(key, "is another sink's too. Give each its own");
        return path;
    }
}
