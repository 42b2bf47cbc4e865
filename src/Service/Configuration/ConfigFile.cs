using System.Text;
using System.Text.Json;
using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Configuration;

/// <summary>Reads cdc.json into the library's options.</summary>
internal static class ConfigFile
{
    private const int LargestFile = 1024 * 1024;

    public static PipelineOptions Load(string path, ILogger logger)
    {
        using var document = Parse(path);
        var problems = new List<string>();
        var root = new Section(document.RootElement, "", Path.GetDirectoryName(Path.GetFullPath(path))!, problems);
        var options = Read(root, logger);
        root.ReportUnknownKeys();
        if (problems.Count > 0)
            throw Invalid(string.Join('\n', problems.Select(problem => $"{path}: {problem}")));
        options.Validate();
        return options;
    }

    private static PipelineOptions Read(Section root, ILogger logger)
    {
        var options = new PipelineOptions { Source = ReadSource(root.Child("source")) };
        var state = root.Child("state");
        options.StateDirectory = state.FullPath("directory", state.Text("directory") ?? options.StateDirectory);
        options.StateConnection = state.Text("connection");
        options.StateTable = state.Text("table") ?? options.StateTable;
        var spool = root.Child("spool");
        options.SpoolDirectory = spool.Text("directory") is { } directory ? spool.FullPath("directory", directory) : options.StateConnection is null ? null : Path.GetTempPath();
        options.SpoolMemoryBytes = spool.Size("memory") ?? options.SpoolMemoryBytes;
        options.DetachAfter = root.Duration("detachAfter") ?? options.DetachAfter;
        options.DrainTimeout = root.Duration("drainTimeout") ?? options.DrainTimeout;
        foreach (var sink in root.Children("sinks").Select(new SinkConfig(logger).Read).OfType<SinkRegistration>())
            options.Sinks.Add(sink);
        return options;
    }

    private static SourceOptions ReadSource(Section section)
    {
        var source = new SourceOptions { Connection = section.RequiredText("connection", "postgres://user:password@host/database") };
        source.Slot = section.Text("slot") ?? source.Slot;
        source.Publication = section.Text("publication") ?? source.Publication;
        source.Tables = section.List("tables") ?? source.Tables;
        source.Timeout = section.Duration("timeout") ?? source.Timeout;
        source.Snapshot = section.Choice("snapshot", "initial", "never") == "never" ? SnapshotMode.Never : SnapshotMode.Initial;
        source.SnapshotWorkers = section.Number("snapshotWorkers") ?? source.SnapshotWorkers;
        source.SnapshotRowsPerSecond = section.Number("snapshotRowsPerSecond") ?? source.SnapshotRowsPerSecond;
        source.AutoBackfill = section.Flag("autoBackfill") ?? source.AutoBackfill;
        source.PollInterval = section.Duration("pollInterval") ?? source.PollInterval;
        source.Failover = section.Flag("failover") ?? source.Failover;
        source.RetainedWalWarningBytes = section.Size("retainedWalWarning") ?? source.RetainedWalWarningBytes;
        return source;
    }

    private static JsonDocument Parse(string path)
    {
        try
        {
            // The reader follows a byte-order mark, and refuses what is not UTF-8 without one.
            using var reader = new StreamReader(path, new UTF8Encoding(false, throwOnInvalidBytes: true));
            var text = new char[LargestFile + 1];
            var length = reader.ReadBlock(text);
            return length > LargestFile
                ? throw Invalid($"{path} is larger than 1 MB, so it is not a configuration file. Check --config.")
                : JsonDocument.Parse(text.AsMemory(0, length), new JsonDocumentOptions { CommentHandling = JsonCommentHandling.Skip, AllowTrailingCommas = true, MaxDepth = 16 });
        }
        catch (Exception e) when (e is FileNotFoundException or DirectoryNotFoundException)
        {
            throw Invalid($"There is no {path}. Create it, or name another file with --config.");
        }
        catch (DecoderFallbackException)
        {
            throw Invalid($"{path} is not UTF-8. Save it as UTF-8.");
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            throw Invalid($"Cannot read {path}: {e.Message}");
        }
        catch (JsonException e)
        {
            // The parser's own message quotes the text, which may be a secret.
            throw Invalid($"{path}: line {e.LineNumber + 1}, column {e.BytePositionInLine + 1} is not valid JSON. Look for a missing quote, comma or bracket.");
        }
    }

    private static CdcException Invalid(string message) => new(CdcErrorKind.Configuration, message);
}
