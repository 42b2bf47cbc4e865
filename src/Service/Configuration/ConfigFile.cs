using System.Net;
using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using Microsoft.Extensions.Logging;
using Serilog.Events;

namespace CdcService.Configuration;

/// <summary>Reads cdc.json, and the variables that override it.</summary>
internal static class ConfigFile
{
    public const string DefaultPath = "cdc.json";

    private const int MostProblems = 50;

    public static ServiceConfig Load(string path, ILogger logger, List<(string Name, string Value)>? variables = null)
    {
        var (root, reading) = Open(path, variables ?? EnvironmentOverrides.Current());
        var config = Read(root, logger);
        root.ReportUnknownKeys();

        // A sink that could not be read is missing from the options, which is no second problem.
        reading.Problems.AddRange(config.Pipeline.Problems().Where(problem => !problem.StartsWith("There is no sink", StringComparison.Ordinal) || root.Settings["sinks"].Sections.Count == 0).Select(problem => $"{path}: {problem}"));
        Finish(reading);
        reading.Logger = logger;
        return config;
    }

    /// <summary>Reads <c>plugins</c> alone, which needs none of the secrets.</summary>
    public static List<LoadedPlugin> LoadPlugins(string path)
    {
        var (root, reading) = Open(path, EnvironmentOverrides.Current());
        var plugins = ReadPlugins(root);
        root.IgnoreOtherKeys();
        root.ReportUnknownKeys();
        Finish(reading);
        return plugins;
    }

    public static (Section Root, Reading Reading) Open(string path, List<(string Name, string Value)> variables)
    {
        // The variables alone may be the whole configuration.
        var isAbsent = path == DefaultPath && !File.Exists(path);
        if (isAbsent && variables.Count == 0)
            throw new CdcException(CdcErrorKind.Configuration, $"There is no {path}. Write one with cdc init CONNECTION, or name another file with --config.");
        var file = isAbsent ? new Node("the environment") { Members = [] } : Node.Parse(TextFile.Read(path), path);
        var reading = new Reading(Path.GetDirectoryName(Path.GetFullPath(path))!);
        return (new Section(file.Members is null ? file : EnvironmentOverrides.Apply(file, variables), "", path, reading), reading);
    }

    public static ServiceConfig Read(Section root, ILogger logger)
    {
        root.Text("$schema");
        var options = new PipelineOptions { Name = root.Text("name"), Source = ReadSource(root.Child("source")) };
        var state = root.Child("state");
        options.StateDirectory = state.FullPath("directory", options.StateDirectory)!;
        options.RereadStateConnection = ConnectionConfig.Read(state);
        options.StateTable = state.Text("table") ?? options.StateTable;
        state.Try("table", () => new OwnTable(options.StateTable));
        var spool = root.Child("spool");
        options.SpoolDirectory = spool.FullPath("directory", options.StateConnection is null ? null : Path.GetTempPath());
        options.SpoolMemoryBytes = spool.Size("memory") ?? options.SpoolMemoryBytes;
        options.DetachAfter = root.Duration("detachAfter") ?? options.DetachAfter;
        options.DrainTimeout = root.Duration("drainTimeout") ?? options.DrainTimeout;
        var (log, listen, plugins) = (root.Child("log"), ReadListen(root.Child("http")), ReadPlugins(root));
        var entries = root.Children("sinks");
        var sinks = new SinkConfig(options.Source, plugins, entries.Count, logger);
        foreach (var sink in entries.Select(sinks.Read).OfType<SinkRegistration>())
            options.Sinks.Add(sink);
        var level = Enum.Parse<LogEventLevel>(log.Choice("level", "debug", "information", "warning", "error") ?? "information", ignoreCase: true);
        return new ServiceConfig(options, listen, level, log.Choice<LogFormat>("format") ?? LogFormat.Auto, sinks.DeadLetters);
    }

    private static void Finish(Reading reading)
    {
        if (reading.Problems.Count > 0)
            throw new CdcException(CdcErrorKind.Configuration, string.Join('\n', reading.Problems.Take(MostProblems)) + (reading.Problems.Count > MostProblems ? "\nThere are more." : ""));
        reading.IsOver = true;
    }

    private static SourceOptions ReadSource(Section section)
    {
        section.RequiredText("connection", "postgres://user:password@host/database");

        // One that is wrong has been reported, and must not be again by all that parses it.
        var source = new SourceOptions { Connection = "postgres://", RereadConnection = ConnectionConfig.Read(section) };
        source.Slot = section.Text("slot") ?? source.Slot;
        source.Publication = section.Text("publication") ?? source.Publication;
        source.Tables = section.Tables("tables") ?? source.Tables;
        source.Timeout = section.Duration("timeout") ?? source.Timeout;
        source.Snapshot = section.Choice<SnapshotMode>("snapshot") ?? source.Snapshot;
        source.SnapshotWorkers = section.Number("snapshotWorkers") ?? source.SnapshotWorkers;
        source.SnapshotRowsPerSecond = section.Number("snapshotRowsPerSecond") ?? source.SnapshotRowsPerSecond;
        source.AutoBackfill = section.Flag("autoBackfill") ?? source.AutoBackfill;
        source.DdlTrigger = section.Flag("ddlTrigger") ?? source.DdlTrigger;
        source.PollInterval = section.Duration("pollInterval") ?? source.PollInterval;
        source.Failover = section.Flag("failover") ?? source.Failover;
        source.BulkReadBytes = section.Size("bulkReadSize") ?? source.BulkReadBytes;
        source.BulkReadWorkers = section.Number("bulkReadWorkers") ?? source.BulkReadWorkers;
        source.RetainedWalWarningBytes = section.Size("retainedWalWarning") ?? source.RetainedWalWarningBytes;
        foreach (var filter in section.Children("filters"))
        {
            source.Filters.Add(new PublicationFilter(filter.Tables("tables") ?? [], filter.Text("where"), filter.List("columns")));
            filter.Require("tables", "[\"orders\"]");
        }

        return source;
    }

    private static IPEndPoint? ReadListen(Section section)
    {
        if (section.Text("listen")?.Trim() is not { } text)
            return null;
        var address = text.All(char.IsAsciiDigit) ? $"127.0.0.1:{text}" : text.Split(':') switch { ["localhost", var port] => $"127.0.0.1:{port}", ["" or "*", var port] => $"0.0.0.0:{port}", _ => text };
        if (!IPEndPoint.TryParse(address, out var endpoint) || endpoint.Port == 0)
            section.Problem("listen", "must be an IP address and a port, such as \"127.0.0.1:8686\"");
        return endpoint;
    }

    private static List<LoadedPlugin> ReadPlugins(Section root)
    {
        var section = root.Child("plugins");
        var (directory, checksums) = (section.FullPath("directory"), section.FullPath("checksums"));
        if (directory is null && checksums is not null)
            section.Problem("directory", "is missing. Add it, or remove checksums");
        return directory is null ? [] : section.Try("directory", () => PluginLoader.Load(directory, checksums, SinkConfig.BuiltIn.Keys)) ?? [];
    }
}
