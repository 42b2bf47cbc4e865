using CdcService.DeadLetters;
using CdcService.Replication;
using CdcService.Sinks;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads one entry of <c>sinks</c>.</summary>
internal static class SinkConfig
{
    /// <param name="section">The entry.</param>
    /// <param name="targets">The files that earlier entries write to.</param>
    /// <param name="logger">For the sink.</param>
    public static SinkRegistration? Read(Section section, HashSet<string> targets, ILogger logger)
    {
        var name = section.Text("name");
        section.RequiredText("type", "stdout");
        var type = section.Choice("type", "kafka", "file", "stdout");
        var open = type switch
        {
            "kafka" => Kafka(section, logger),
            "file" => File(section, targets),
            "stdout" => Stdout(section, targets),
            _ => null,
        };
        if (open is null)
        {
            section.IgnoreOtherKeys();
            return null;
        }

        var sink = new SinkRegistration(name ?? type!, _ => new ValueTask<ISink>(open())) { Tables = section.List("tables") };
        sink.BatchBytes = section.Size("batchSize") ?? sink.BatchBytes;
        sink.BufferBytes = section.Size("bufferSize") ?? sink.BufferBytes;
        sink.FetchUnchanged = section.Choice("unchanged", "omit", "fetch") == "fetch";
        if (section.Text("deadLetters") is { } directory)
            sink.DeadLetter = new DeadLetterDirectory(section.FullPath("deadLetters", directory), sink.Name).KeepAsync;
        return sink;
    }

    private static Func<ISink> Kafka(Section section, ILogger logger)
    {
        var options = new KafkaSinkOptions { BootstrapServers = section.RequiredText("bootstrapServers", "localhost:9092"), Format = Format(section) };
        options.Topic = section.Text("topic") ?? options.Topic;
        options.MessageTopic = section.Text("messageTopic") ?? options.MessageTopic;
        options.Tombstones = section.Flag("tombstones") ?? options.Tombstones;
        foreach (var property in section.Map("properties"))
            options.Properties.Add(property);
        return () => new KafkaSink(options, logger);
    }

    private static Func<ISink> File(Section section, HashSet<string> targets)
    {
        var path = section.FullPath("path", section.RequiredText("path", "changes.jsonl"));
        if (!targets.Add(path))
            section.Problem("path", "is another sink's too. Give each its own");
        var format = Format(section);
        return () => new FileSink(path, format);
    }

    private static Func<ISink> Stdout(Section section, HashSet<string> targets)
    {
        if (!targets.Add("stdout"))
            section.Problem("type", "is a second stdout sink, and their lines would mix. Keep one");
        var format = Format(section);
        return () => new StdoutSink(format);
    }

    private static JsonFormat Format(Section section)
    {
        section.Choice("format", "json");
        return new JsonFormat { BigNumbersAsStrings = section.Flag("bigNumbersAsStrings") ?? false };
    }
}
