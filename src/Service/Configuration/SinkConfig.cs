using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Sinks;
using CdcService.Sinks.Formats;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads the entries of <c>sinks</c>: each type's plugin reads its own settings, and this class those that every sink has.</summary>
internal sealed class SinkConfig(SourceOptions source, List<LoadedPlugin> plugins, int count, ILogger logger)
{
    private readonly List<LoadedPlugin> _types = [.. PluginLoader.BuiltIn, .. plugins];
    private readonly HashSet<string> _claimed = [];

    /// <summary>The directories of the sinks that have been read, by name.</summary>
    public Dictionary<string, DeadLetterDirectory> DeadLetters { get; } = [];

    /// <summary>Null for an entry whose type is wrong, which has been reported.</summary>
    public SinkRegistration? Read(ConfigSection section)
    {
        var id = section.OneOf("type", "A built-in type, or a plugin's id.", [.. _types.Select(type => type.Id)]);
        section.Require("type", "\"stdout\"");
        var name = section.Text("name", "The name that its checkpoint is kept under, by default the type. A new name is a new sink.");
        if (id is null || Register(_types.Find(type => type.Id == id)!, name ?? id, section) is not { } sink)
        {
            section.IgnoreOtherKeys();
            return null;
        }

        sink.Destination = DestinationOf(id, section);
        RuleConfig.Read(section, sink);
        sink.Unchanged = section.Choice(
            "unchanged",
            "Whether large values that an update left alone are read from the source. "
            + "fetchOnKeyChange reads them only when the key changes too.",
            sink.Unchanged);
        var deadLetters = section.FullPath(
            "deadLetters", "A directory for events that the sink refuses for good. Without it, such an event stops the sink.");
        if (deadLetters is not null)
        {
            DeadLetters[sink.Name] = new DeadLetterDirectory(deadLetters, sink.Name, new JsonFormat());
            sink.DeadLetter = DeadLetters[sink.Name].KeepAsync;
        }

        sink.BatchBytes = section.Size("batchSize", "About how large a batch may be.", sink.BatchBytes);
        sink.BufferBytes = section.Size("bufferSize", "How much may wait for its acknowledgement.", sink.BufferBytes);
        return sink;
    }

    /// <summary>
    /// Where the sink writes, from its settings as they are written, so that it is the same in each container and has no secret.
    /// Its hash is stored, so these keys must stay as they are.
    /// </summary>
    private static string DestinationOf(string type, ConfigSection section)
    {
        string[] keys = ["path", "directory", "table", "index", "bootstrapServers", "topic", "channel"];
        var host = Uri.TryCreate(section.Raw("url")?.Text, UriKind.Absolute, out var url) ? url.Authority : null;
        return string.Join('\n', [type, host, .. keys.Select(key => section.Raw(key)?.Text)]);
    }

    private SinkRegistration? Register(LoadedPlugin type, string name, ConfigSection section)
    {
        var setup = new SinkSetup(name, section, source, self => FormatSettings.Read(self, RuleConfig.ListsTruncates(section)), _claimed)
        {
            Directory = section.Directory,
            Logger = logger,
            IsOnlySink = count == 1,
        };

        // A loaded plugin may ask for its format only when its sink is opened, which is too late to read settings.
        var format = type.IsBuiltIn ? null : setup.Format;
        var sink = section.Try("type", () => type.Register(setup));
        sink?.Format ??= format;
        return sink;
    }
}
