using CdcService.Aws;
using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Sinks;
using CdcService.Sinks.Formats;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>
/// Reads the entries of <c>sinks</c>. This class reads the settings that every sink has, and the plugin of each type reads
/// that type's own.
/// </summary>
internal sealed class SinkConfig(PipelineOptions pipeline, List<LoadedPlugin> plugins, int count, ILogger logger)
{
    private readonly HashSet<string> _claimed = [];

    /// <summary>The dead-letter directories of the sinks that have been read so far, by the sink's name.</summary>
    public Dictionary<string, DeadLetterDirectory> DeadLetters { get; } = [];

    /// <summary>Reads one entry. If its type is wrong or cannot be set up, it reports the problem and returns null.</summary>
    public SinkRegistration? Read(ConfigSection section)
    {
        List<LoadedPlugin> types = [.. PluginLoader.BuiltInFor(section.DeclaresAll ? null : section.Raw("type")?.Text), .. plugins];
        var id = section.OneOf("type", "The type of sink: a built-in type, or a plugin's id.", [.. types.Select(type => type.Id)]);
        section.Require("type", "\"stdout\"");
        var name = section.Text(
            "name",
            "The sink's name. The default is its type. cdc keeps the checkpoint under this name, so a renamed sink counts as a new sink.");
        var sink = id is null ? null : Register(types.Find(type => type.Id == id)!, name ?? id, section);
        if (id is null || sink is null)
        {
            // The entry's other keys may not have been declared, so they would be reported as unknown even if they are right.
            section.IgnoreOtherKeys();
            return null;
        }

        sink.Type = id;
        sink.Destination = DestinationOf(id, section);
        RuleConfig.Read(section, sink);
        sink.Unchanged = section.Choice(
            "unchanged",
            "What cdc does with an [unchanged large value](events.md#unchanged-large-values), whose default depends on the sink. "
            + "`omit` leaves it out, `fetch` reads it from the source, and `fetchOnKeyChange` reads it only if the key changed.",
            sink.Unchanged);
        var deadLetters = section.FullPath(
            "deadLetters", "A directory for events that the sink can never accept. Without it, such an event stops the sink.");
        if (deadLetters is not null)
        {
            var directory = new DeadLetterDirectory(deadLetters, sink.Name, new JsonFormat());
            DeadLetters[sink.Name] = directory;
            sink.DeadLetter = directory.KeepAsync;
            sink.CountDeadLetters = directory.Count;
        }

        sink.Heartbeat = ReadHeartbeat(section.Section("heartbeat"));
        sink.BatchBytes = section.Size("batchSize", "The approximate maximum size of one batch of events.", sink.BatchBytes);
        sink.BufferBytes = section.Size(
            "bufferSize", "The maximum size of the events that wait in memory for the sink to acknowledge them.", sink.BufferBytes);
        return sink;
    }

    private static Heartbeat? ReadHeartbeat(SettingsSection section)
    {
        var interval = section.Duration(
            "interval", "How often the sink gets a [heartbeat](events.md#heartbeats).", TimeSpan.FromMinutes(1));
        var query = section.Text("query", "SQL that cdc runs in the source database before each heartbeat.");
        return section.IsPresent ? new Heartbeat(interval, query) : null;
    }

    /// <summary>
    /// Describes where the sink writes, which helps to tell two pipelines apart. It uses the settings as they are written,
    /// without filling in references, so that the result is the same in each container and holds no secret. A hash of the
    /// result is stored, so the list of keys must not change.
    /// </summary>
    private static string DestinationOf(string type, ConfigSection section)
    {
        string[] keys = ["path", "directory", "table", "index", "bootstrapServers", "topic", "channel"];
        var host = Uri.TryCreate(section.Raw("url")?.Text, UriKind.Absolute, out var url) ? url.Authority : null;
        return string.Join('\n', [type, host, .. keys.Select(key => section.Raw(key)?.Text)]);
    }

    private SinkRegistration? Register(LoadedPlugin type, string name, ConfigSection section)
    {
        var setup = new SinkSetup(name, section, pipeline, self => FormatSettings.Read(self, RuleConfig.ListsTruncates(section)), _claimed)
        {
            Directory = section.Directory,
            Logger = logger,
            IsOnlySink = count == 1,
            PresignForAws = AwsSigner.PresignNow,
            SignForAws = AwsSigner.SignNow,
        };

        // The format of an external plugin is read now. The plugin might not ask for it until its sink is opened, and by then
        // it is too late to read settings.
        var format = type.IsBuiltIn ? null : setup.Format;
        var sink = section.Try("type", () => type.Register(setup));
        sink?.Format ??= format;
        return sink;
    }
}
