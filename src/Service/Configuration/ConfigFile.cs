using System.Net;
using CdcService.Plugins;
using CdcService.Replication;
using Microsoft.Extensions.Logging;
using Serilog.Events;

namespace CdcService.Configuration;

/// <summary>Reads cdc.json, and the environment variables that override it.</summary>
internal static class ConfigFile
{
    public const string DefaultPath = "cdc.json";

    private const int MostProblems = 50;

    public static ServiceConfig Load(string path, ILogger logger, List<(string Name, string Value)>? variables = null)
    {
        var (root, reading) = Open(path, variables ?? EnvironmentOverrides.Current());
        var config = ReadWhole(root, reading, path, logger);
        Finish(reading);
        reading.Logger = logger;
        return config;
    }

    /// <summary>Reads every setting, and adds all the mistakes that it finds to the reading's problems.</summary>
    public static ServiceConfig ReadWhole(ConfigSection root, Reading reading, string path, ILogger logger)
    {
        var config = Read(root, logger);
        root.ReportUnknownKeys();

        // A sink that could not be read has been reported and left out of the options. The complaint that there is no
        // sink would only repeat that, so it is kept only if the configuration really lists none.
        var listsNoSink = root.Declared["sinks"].Sections.Count == 0;
        var problems = config.Pipeline.Problems()
            .Where(problem => listsNoSink || !problem.StartsWith("There is no sink", StringComparison.Ordinal))
            .Select(problem => $"{path}: {problem}");
        reading.Problems.AddRange(problems);
        return config;
    }

    /// <summary>Reads only the <c>plugins</c> section, so that the secrets of the other settings need not be available.</summary>
    public static List<LoadedPlugin> LoadPlugins(string path)
    {
        var (root, reading) = Open(path, EnvironmentOverrides.Current());
        var plugins = ReadPlugins(root);
        root.IgnoreOtherKeys();
        root.ReportUnknownKeys();
        Finish(reading);
        return plugins;
    }

    /// <summary>
    /// Reads only the directories of the sinks of one type, by the sink's name, so that the secrets of the other settings need not
    /// be available.
    /// </summary>
    public static List<(string Name, string Directory)> LoadDirectories(string path, string type)
    {
        var (root, _) = Open(path, EnvironmentOverrides.Current());
        return
        [
            .. from sink in root.Sections("sinks")
               where sink.Raw("type")?.Text == type
               let directory = sink.FullPath("directory", "")
               where directory is not null
               select (sink.Text("name", "") ?? type, directory),
        ];
    }

    /// <summary>Begins a reading. It reads no setting yet, so no secret is fetched.</summary>
    public static (ConfigSection Root, Reading Reading) Open(string path, List<(string Name, string Value)> variables) =>
        Open(Parse(path, variables), path);

    /// <summary>Begins a reading of a configuration that is parsed already.</summary>
    public static (ConfigSection Root, Reading Reading) Open(Node file, string path)
    {
        var reading = new Reading(Path.GetDirectoryName(Path.GetFullPath(path))!);
        return (new ConfigSection(file, "", path, reading), reading);
    }

    /// <summary>Parses the file and applies the variables.</summary>
    public static Node Parse(string path, List<(string Name, string Value)> variables)
    {
        // The default file may be missing, because the variables alone can be the whole configuration.
        var isAbsent = path == DefaultPath && !File.Exists(path);
        if (isAbsent && variables.Count == 0)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"There is no {path}. Write one with cdc init CONNECTION, or name another file with --config.");
        }

        var file = isAbsent ? new Node("the environment") { Members = [] } : Node.Parse(TextFile.Read(path), path);

        // A file that is not a JSON object is left as it is, for the section to report.
        return file.Members is null ? file : EnvironmentOverrides.Apply(file, variables);
    }

    public static ServiceConfig Read(ConfigSection root, ILogger logger)
    {
        root.Text("$schema", "The path or URL of the JSON Schema, for completion in an editor. cdc ignores it.");
        ReadUnsettled(root);
        var options = new PipelineOptions
        {
            Name = root.Text(
                "name",
                "The pipeline's name. "
                + "It tells this pipeline from [another](../operations/pipelines.md) with the same slot, tables and sinks."),
            Source = SourceConfig.Read(root.Section("source")),
        };
        ReadState(root.Section("state"), options);
        ReadSpool(root.Section("spool"), options);
        options.DetachAfter = root.Duration(
            "detachAfter",
            "How long a sink with a full buffer may hold up the other sinks, before they go on without it. "
            + "A sink that is slow but still acknowledges changes gets six times as long.",
            options.DetachAfter);
        options.DrainTimeout = root.Duration(
            "drainTimeout",
            "How long cdc waits, when you stop it, for the sinks to acknowledge the events that they have been sent.",
            options.DrainTimeout);
        var listen = ReadListen(root.Section("http"));

        var log = root.Section("log");
        var level = log.OneOf(
            "level",
            "How much cdc logs. debug adds the kind and the LSN of each replication message.",
            ["debug", "information", "warning", "error"],
            "information");
        var format = log.Choice<LogFormat>("format", "The log's format. auto is text on a terminal, and JSON otherwise.");

        foreach (var document in root.Sections("documents"))
            options.Documents.Add(DocumentConfig.Read(document));

        var plugins = ReadPlugins(root);
        var entries = root.Sections("sinks");
        var sinks = new SinkConfig(options, plugins, entries.Count, logger);
        foreach (var entry in entries)
        {
            if (sinks.Read(entry) is { } sink)
                options.Sinks.Add(sink);
        }

        return new ServiceConfig(options, listen, Enum.Parse<LogEventLevel>(level, ignoreCase: true), format, sinks.DeadLetters);
    }

    /// <summary>Throws one error with the problems that were collected, or else marks the reading as over.</summary>
    public static void Finish(Reading reading)
    {
        if (reading.Problems.Count > 0)
        {
            var listed = string.Join('\n', reading.Problems.Take(MostProblems));
            var more = reading.Problems.Count > MostProblems ? "\nThere are more." : "";
            throw new CdcException(CdcErrorKind.Configuration, listed + more);
        }

        reading.IsOver = true;
    }

    private static void ReadUnsettled(ConfigSection root)
    {
        var section = root.OpenSection(
            "unsettled",
            "The Debezium properties that an [import](../guides/debezium-switch.md#unsettled-properties) could not "
            + "translate, each with the reason. cdc refuses the file until you remove them.");
        foreach (var property in section.Keys)
        {
            // A reason is only shown, so a reference in it is not filled in.
            var reason = section.Raw(property)?.Text?.TrimEnd('.') ?? "no reason is given";
            section.Problem(property, $"was not imported: {reason}. Once that is settled, remove this entry");
        }
    }

    private static void ReadState(ConfigSection section, PipelineOptions options)
    {
        options.StateDirectory = section.FullPath(
            "directory", "The directory in which cdc keeps its state, such as each sink's checkpoint.", options.StateDirectory);
        options.RereadStateConnection = ConnectionConfig.Read(
            section,
            "A PostgreSQL database that keeps the state in place of the directory, so that instances on several machines can share it.");
        options.StateTable = section.Text("table", "The table for the state, in the database of state.connection.", options.StateTable);
        section.Check("table", () => SinkDatabase.Quote(options.StateTable));
    }

    private static void ReadSpool(ConfigSection section, PipelineOptions options)
    {
        options.SpoolDirectory = section.FullPath(
            "directory",
            "The directory in which cdc keeps large transactions until they commit. "
            + "The default is the state directory. With state.connection, it is the system's temporary directory.");
        options.SpoolDirectory ??= options.StateConnection is null ? null : Path.GetFullPath(Path.GetTempPath());
        options.SpoolMemoryBytes = section.Size(
            "memory",
            "How much memory uncommitted transactions may take, before cdc writes them to the spool directory.",
            options.SpoolMemoryBytes);
    }

    private static IPEndPoint? ReadListen(ConfigSection section)
    {
        var text = section.Text(
            "listen", "The address and port of the status page, the health checks and /metrics. Without it, cdc opens no port.");
        if (text is null)
            return null;
        if (!IPEndPoint.TryParse(ExpandAddress(text.Trim()), out var endpoint) || endpoint.Port == 0)
            section.Problem("listen", "must be an IP address and a port, such as \"127.0.0.1:8686\"");
        return endpoint;
    }

    /// <summary>Spells out the short forms: a bare port and localhost mean loopback, and a star or no host means all interfaces.</summary>
    private static string ExpandAddress(string text)
    {
        if (text.All(char.IsAsciiDigit))
            return $"127.0.0.1:{text}";
        return text.Split(':') switch
        {
            ["localhost", var port] => $"127.0.0.1:{port}",
            ["" or "*", var port] => $"0.0.0.0:{port}",
            _ => text,
        };
    }

    private static List<LoadedPlugin> ReadPlugins(ConfigSection root)
    {
        var section = root.Section("plugins");
        var directory = section.FullPath("directory", "The directory from which cdc loads sink plugins.");
        var checksums = section.FullPath(
            "checksums", "A file in the format of sha256sum. Every file in the plugin directory must match it.");
        if (directory is null && checksums is not null)
            section.Problem("directory", "is missing. Add it, or remove checksums");
        if (directory is null)
            return [];
        return section.Try("directory", () => PluginLoader.Load(directory, checksums)) ?? [];
    }
}
