using System.Globalization;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Formats;

[assembly: SinkPlugin(
    typeof(AuditPlugin), "audit", version: "", "A hash-chained log, in files or a table.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Audit;

internal sealed partial class AuditPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new AuditSinkOptions
        {
            Directory = setup.OwnPath("directory", "Where the log's segments are."),
            Connection = ReadConnection(),
        };
        options.Table = settings.Text("table", "The table in that database.", options.Table);
        options.Key = settings.Text("key", "A secret that makes the chain an HMAC.");
        options.SegmentBytes = settings.Size("segmentSize", "The size at which a segment is closed.", options.SegmentBytes);
        options.Erasable = settings.Flag("erasable", "Whether new records can be [erased](audit-removal.md#erasing-a-row).");
        options.Retention = ReadRetention(settings);
        options.Archive = setup.OwnPath("archive", "A directory for pruned records. Without it they are deleted.");
        options.Checkpoints = ReadCheckpoints(settings.Section("checkpoints"));
        options.Format = FormatSettings.ReadNativeOnly(settings);

        if (options.Connection is not null && !setup.TryClaim($"{options.Connection} {options.Table}"))
            settings.Problem("table", "is another sink's too. Give each its own");
        if (settings.Check("table", () => SinkDatabase.Quote(options.Table)) && options.FindProblem() is var (setting, _))
            settings.Check(setting, options.Validate);
        return AuditSink.Register(setup.Name, options, ReadConnection, setup.Logger);

        string? ReadConnection() => settings.Text("connection", "A database to keep the log in instead.");
    }

    /// <summary>The unit is required and has no short form, since a mistaken one would delete records.</summary>
    private static TimeSpan? ReadRetention(SettingsSection settings)
    {
        const string Meaning = "How long records are [kept](audit-removal.md#retention), such as `90d` or `7y`. A year is 366 days.";
        if (settings.Text("retention", Meaning) is not { } text)
            return null;
        if (Period().Match(text) is not { Success: true } match)
        {
            settings.Problem("retention", "must be a whole number with the unit s, min, h, d or y, such as \"90d\"");
            return null;
        }

        var seconds = match.Groups[2].Value switch { "s" => 1, "min" => 60, "h" => 3600, "d" => 86_400, _ => 366L * 86_400 };
        var count = long.Parse(match.Groups[1].ValueSpan, CultureInfo.InvariantCulture);
        return TimeSpan.FromSeconds(Math.Min(count * seconds, (long)TimeSpan.MaxValue.TotalSeconds - 1));
    }

    private static AuditCheckpointOptions? ReadCheckpoints(SettingsSection settings)
    {
        var privateKey = settings.FullPath("privateKey", "A PEM file with the key that [signs](audit.md#signed-checkpoints) the log.");
        if (settings.IsPresent)
            settings.Require("privateKey", "\"audit.pem\"");
        var checkpoints = new AuditCheckpointOptions { PrivateKey = privateKey ?? "" };
        checkpoints.Interval = settings.Duration("interval", "How often the head is signed while the log grows.", checkpoints.Interval);
        checkpoints.File = settings.FullPath("file", "A file elsewhere, to which each signed record is appended.");
        checkpoints.Url = settings.Text("url", "An address to which each signed record is posted.");
        checkpoints.BearerToken = settings.Text("bearerToken", "A token for bearer authentication.");
        checkpoints.CaCertificate = settings.CaCertificate();
        return settings.IsPresent ? checkpoints : null;
    }

    [GeneratedRegex(@"^\s*([0-9]{1,9})\s*(s|min|h|d|y)\s*\z")]
    private static partial Regex Period();
}
