using System.Globalization;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Formats;

[assembly: SinkPlugin(
    typeof(AuditPlugin),
    "audit",
    version: "",
    "An audit log with a hash chain, in files or a table.",
    SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Audit;

internal sealed partial class AuditPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new AuditSinkOptions
        {
            Directory = setup.OwnPath("directory", "The directory of the audit log's files. Set either directory or connection."),
            Connection = ReadConnection(),
        };
        options.Table = settings.Text("table", "The table for the log, in the database of connection.", options.Table);
        options.Key = settings.Text(
            "key", "A secret for the hash chain (HMAC). Without the secret, nobody can rewrite the log so that it still verifies.");
        options.SegmentBytes = settings.Size(
            "segmentSize", "The size at which cdc closes a file of the log and starts the next.", options.SegmentBytes);
        options.Erasable = settings.Flag(
            "erasable", "Whether cdc audit erase can later [erase](audit-removal.md#erasing-a-row) a row's values from the records.");
        options.Retention = ReadRetention(settings);
        options.Archive = setup.OwnPath("archive", "A directory to which cdc moves pruned records. Without it, cdc deletes them.");
        options.Checkpoints = ReadCheckpoints(settings.Section("checkpoints"));
        options.Format = FormatSettings.ReadNativeOnly(settings);
        settings.Suggest("directory", "\"audit\"");
        settings.Suggest("erasable", "true");
        settings.Suggest("key", "\"${AUDIT_KEY}\"", asComment: true);
        settings.Suggest("retention", "\"7y\"", asComment: true);

        settings.CheckConnection(options.Connection);
        if (options.Connection is not null && !setup.TryClaim($"{options.Connection} {options.Table}"))
            settings.Problem("table", "is another sink's too. Give each its own");
        if (settings.Check("table", () => SinkDatabase.Quote(options.Table)) && options.FindProblem() is var (setting, _))
            settings.Check(setting, options.Validate);
        return AuditSink.Register(setup.Name, options, ReadConnection, setup.Logger);

        string? ReadConnection() => settings.Text("connection", "A PostgreSQL database that keeps the audit log, in place of a directory.");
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
        checkpoints.Interval = settings.Duration(
            "interval", "How often cdc signs the newest record while the log grows.", checkpoints.Interval);
        checkpoints.File = settings.FullPath("file", "A file outside the log's directory. cdc appends each signed checkpoint to it.");
        checkpoints.Url = settings.Text("url", "A URL to which cdc posts each signed checkpoint.");
        checkpoints.BearerToken = settings.Text("bearerToken", "A token for bearer authentication.");
        checkpoints.CaCertificate = settings.CaCertificate();
        return settings.IsPresent ? checkpoints : null;
    }

    [GeneratedRegex(@"^\s*([0-9]{1,9})\s*(s|min|h|d|y)\s*\z")]
    private static partial Regex Period();
}
