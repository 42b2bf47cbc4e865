using CdcService.DeadLetters;
using CdcService.Replication;
using CdcService.Sinks;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads the entries of <c>sinks</c>.</summary>
internal sealed class SinkConfig(ILogger logger)
{
    private readonly HashSet<string> _targets = [];

    public SinkRegistration? Read(Section section)
    {
        var given = section.Text("name");
        section.RequiredText("type", "stdout");
        var type = section.Choice("type", "kafka", "file", "stdout", "audit", "sqlite", "elasticsearch", "opensearch");
        var name = given ?? type!;
        var sink = type switch
        {
            "kafka" => Kafka(name, section),
            "file" => File(name, section),
            "stdout" => Stdout(name, section),
            "audit" => Audit(name, section),
            "sqlite" => Sqlite(name, section),
            "elasticsearch" or "opensearch" => Elasticsearch(name, section),
            _ => null,
        };
        if (sink is null)
        {
            section.IgnoreOtherKeys();
            return null;
        }

        sink.Tables = section.List("tables");
        sink.BatchBytes = section.Size("batchSize") ?? sink.BatchBytes;
        sink.BufferBytes = section.Size("bufferSize") ?? sink.BufferBytes;
        sink.Unchanged = section.Choice("unchanged", "omit", "fetch", "fetchOnKeyChange") is { } mode ? Enum.Parse<UnchangedValues>(mode, ignoreCase: true) : sink.Unchanged;
        if (section.Text("deadLetters") is { } directory)
            sink.DeadLetter = new DeadLetterDirectory(section.FullPath("deadLetters", directory), sink.Name).KeepAsync;
        return sink;
    }

    private static SinkRegistration Register(string name, Func<ISink> open, ISinkReader? reader) => new(name, _ => new ValueTask<ISink>(open())) { Reader = reader };

    private static JsonFormat Format(Section section)
    {
        section.Choice("format", "json");
        return new JsonFormat { BigNumbersAsStrings = section.Flag("bigNumbersAsStrings") ?? false };
    }

    private static SinkRegistration Elasticsearch(string name, Section section)
    {
        var options = new ElasticsearchSinkOptions
        {
            Url = section.RequiredText("url", "http://localhost:9200"),
            Username = section.Text("username"),
            Password = section.Text("password"),
            ApiKey = section.Text("apiKey"),
            CaCertificate = section.Text("caCertificate") is { } path ? section.FullPath("caCertificate", path) : null,
        };
        options.Index = section.Text("index") ?? options.Index;
        options.Timeout = section.Duration("timeout") ?? options.Timeout;
        if (options.Timeout <= TimeSpan.Zero)
            section.Problem("timeout", "must be above zero");
        var sink = Register(name, () => new ElasticsearchSink(options), new ElasticsearchReader(options));
        (sink.RequiresKey, sink.Unchanged) = (true, UnchangedValues.FetchOnKeyChange);
        return sink;
    }

    private SinkRegistration Kafka(string name, Section section)
    {
        var options = new KafkaSinkOptions { BootstrapServers = section.RequiredText("bootstrapServers", "localhost:9092"), Format = Format(section) };
        options.Topic = section.Text("topic") ?? options.Topic;
        options.MessageTopic = section.Text("messageTopic") ?? options.MessageTopic;
        options.Tombstones = section.Flag("tombstones") ?? options.Tombstones;
        foreach (var property in section.Map("properties"))
            options.Properties.Add(property);
        return Register(name, () => new KafkaSink(options, logger), new KafkaSinkReader(options));
    }

    private SinkRegistration File(string name, Section section)
    {
        var (path, format) = (OwnPath(section, "path", section.RequiredText("path", "changes.jsonl")), Format(section));
        return Register(name, () => new FileSink(path, format), new FileSinkReader(path, format));
    }

    private SinkRegistration Stdout(string name, Section section)
    {
        if (!_targets.Add("stdout"))
            section.Problem("type", "is a second stdout sink, and their lines would mix. Keep one");
        var format = Format(section);
        return Register(name, () => new StdoutSink(format), reader: null);
    }

    private SinkRegistration Audit(string name, Section section)
    {
        var options = new AuditSinkOptions
        {
            Directory = section.Text("directory") is { } directory ? OwnPath(section, "directory", directory) : null,
            Connection = section.Text("connection"),
            Key = section.Text("key"),
            Format = Format(section),
        };
        options.Table = section.Text("table") ?? options.Table;
        options.SegmentBytes = section.Size("segmentSize") ?? options.SegmentBytes;
        if (options.Connection is not null && !_targets.Add($"{options.Connection} {options.Table}"))
            section.Problem("table", "is another sink's too. Give each its own");
        return new SinkRegistration(name, token => AuditSink.OpenAsync(options, logger, token)) { Reader = new AuditLog(options) };
    }

    private SinkRegistration Sqlite(string name, Section section)
    {
        var path = OwnPath(section, "path", section.RequiredText("path", "search.db"));
        var sink = Register(name, () => new SqliteSink(path), new SearchIndex(path));
        sink.RequiresKey = true;
        return sink;
    }

    private string OwnPath(Section section, string key, string given)
    {
        var path = section.FullPath(key, given);
        if (!_targets.Add(path))
            section.Problem(key, "is another sink's too. Give each its own");
        return path;
    }
}
