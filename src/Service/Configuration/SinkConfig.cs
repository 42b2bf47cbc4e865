using System.Runtime.CompilerServices;
using CdcService.DeadLetters;
using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Sinks;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads the entries of <c>sinks</c>. A sink's secrets are read again each time that it is opened.</summary>
internal sealed class SinkConfig(SourceOptions source, List<LoadedPlugin> plugins, ILogger logger)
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
            "file" => File(name, section, format!),
            "stdout" => Stdout(name, section, format!),
            "audit" => Audit(name, section),
            "sqlite" => Sqlite(name, section),
            "elasticsearch" or "opensearch" => Elasticsearch(name, section),
            "webhook" => Webhook(name, section, format!),
            "notify" => Notify(name, section, format!),
            _ => section.Try("type", () => plugins.Find(plugin => plugin.Id == type)!.Register(new SinkSetup(name, section.Directory, format!, logger, section.Text))),
        };
        if (sink is null)
        {
            section.IgnoreOtherKeys();
            return null;
        }

        RuleConfig.Read(section, sink);
        if (format is DebeziumFormat)
            FormatConfig.ReadDebeziumChoices(section, sink);
        sink.BatchBytes = section.Size("batchSize") ?? sink.BatchBytes;
        sink.BufferBytes = section.Size("bufferSize") ?? sink.BufferBytes;
        sink.Unchanged = section.Choice<UnchangedValues>("unchanged") ?? sink.Unchanged;
        if (section.FullPath("deadLetters") is { } directory)
            sink.DeadLetter = new DeadLetterDirectory(directory, sink.Name).KeepAsync;
        return sink;
    }

    private static SinkRegistration Register(string name, Func<ISink> open) => new(name, _ => new ValueTask<ISink>(open()));

    private static TimeSpan ReadTimeout(Section section, TimeSpan otherwise)
    {
        if (section.Duration("timeout") <= TimeSpan.Zero)
            section.Problem("timeout", "must be above zero");
        return section.Duration("timeout") ?? otherwise;
    }

    private static SinkRegistration Elasticsearch(string name, Section section)
    {
        var sink = Register(name, () => new ElasticsearchSink(Options()));
        (sink.RequiresKey, sink.Unchanged, sink.Reader, sink.Check) = (true, UnchangedValues.FetchOnKeyChange, new ElasticsearchReader(Options()), token => ElasticsearchSink.CheckAsync(Options(), token));
        return sink;

        ElasticsearchSinkOptions Options()
        {
            var options = new ElasticsearchSinkOptions
            {
                Url = section.RequiredText("url", "http://localhost:9200"),
                Username = section.Text("username"),
                Password = section.Text("password"),
                ApiKey = section.Text("apiKey"),
                CaCertificate = section.FullPath("caCertificate"),
            };
            (options.Index, options.Timeout) = (section.Text("index") ?? options.Index, ReadTimeout(section, options.Timeout));
            return options;
        }
    }

    private static SinkRegistration Webhook(string name, Section section, ChangeFormat format)
    {
        var accepted = new StrongBox<Position?>();
        section.Try("url", () => new WebhookRequests(Options()));
        var sink = Register(name, () => new WebhookSink(Options()));
        sink.Check = token => WebhookSink.CheckAsync(Options(), token);
        return sink;

        WebhookOptions Options()
        {
            var (options, oauth) = (new WebhookOptions(section.RequiredText("url", "https://example.com/changes"), format) { Accepted = accepted }, section.Child("oauth1"));
            return options with
            {
                Headers = section.Map("headers", separator: '-'),
                Timeout = ReadTimeout(section, options.Timeout),
                MaxEvents = section.Number("maxEvents", least: 1) ?? options.MaxEvents,
                BearerToken = section.Text("bearerToken"),
                Username = section.Text("username"),
                Password = section.Text("password"),
                SigningSecret = section.Text("signingSecret"),
                CaCertificate = section.FullPath("caCertificate"),
                OAuth = oauth.IsPresent ? new OAuth1(oauth.RequiredText("consumerKey", "key"), oauth.RequiredText("consumerSecret", "${SECRET}"), oauth.Text("token"), oauth.Text("tokenSecret")) : null,
            };
        }
    }

    private SinkRegistration Notify(string name, Section section, ChangeFormat format)
    {
        var (channel, messages) = (section.Text("channel") ?? NotifySink.DefaultChannel, section.Text("messageChannel") ?? "cdc_messages");
        section.Text("connection");
        return new SinkRegistration(name, OpenAsync) { Check = async token => await (await OpenAsync(token)).DisposeAsync() };

        ValueTask<ISink> OpenAsync(CancellationToken token) => NotifySink.OpenAsync(section.Text("connection") ?? source.Connection, channel, messages, format, token);
    }

    private SinkRegistration File(string name, Section section, ChangeFormat format)
    {
        var path = RequiredPath(section, "changes.jsonl");
        var sink = Register(name, () => new FileSink(path, format));
        (sink.Reader, sink.Check) = (format is JsonFormat json ? new FileSinkReader(path, json) : null, _ => FileSink.CheckAsync(path));
        return sink;
    }

    private SinkRegistration Stdout(string name, Section section, ChangeFormat format)
    {
        if (!_targets.Add("stdout"))
            section.Problem("type", "is a second stdout sink, and their lines would mix. Keep one");
        return Register(name, () => new StdoutSink(format));
    }

    private SinkRegistration Audit(string name, Section section)
    {
        var options = new AuditSinkOptions { Directory = OwnPath(section, "directory"), Connection = section.Text("connection"), Key = section.Text("key"), Format = FormatConfig.ReadJson(section) };
        options.Table = section.Text("table") ?? options.Table;
        options.SegmentBytes = section.Size("segmentSize") ?? options.SegmentBytes;
        if (options.Connection is not null && !_targets.Add($"{options.Connection} {options.Table}"))
            section.Problem("table", "is another sink's too. Give each its own");
        section.Try(options.Key == "" ? "key" : "directory", () => AuditStore.For(options));

        // The key is not read again: a chain has one for good.
        return new SinkRegistration(name, token =>
        {
            options.Connection = section.Text("connection");
            return AuditSink.OpenAsync(options, logger, token);
        })
        {
            Reader = new AuditLog(options),
            Check = async token => await (options.Directory is { } directory ? FileSink.CheckAsync(directory) : (await SinkDatabase.ConnectAsync(options.Connection!, token)).DisposeAsync().AsTask()),
        };
    }

    private SinkRegistration Sqlite(string name, Section section)
    {
        var path = RequiredPath(section, "search.db");
        var sink = Register(name, () => new SqliteSink(path));
        (sink.RequiresKey, sink.Reader, sink.Check) = (true, new SearchIndex(path), _ => FileSink.CheckAsync(path));
        return sink;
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
