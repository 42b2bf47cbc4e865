using CdcService.Replication;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Formats;

[assembly: SinkPlugin(
    typeof(AuditPlugin), "audit", version: "", "A hash-chained log, in files or a table.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Audit;

internal sealed class AuditPlugin : ISinkPlugin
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
        options.Format = FormatSettings.ReadNativeOnly(settings);

        if (options.Connection is not null && !setup.TryClaim($"{options.Connection} {options.Table}"))
            settings.Problem("table", "is another sink's too. Give each its own");
        if (settings.Check("table", () => SinkDatabase.Quote(options.Table)))
            settings.Check(options.Key == "" ? "key" : "directory", () => AuditSink.Validate(options));
        return AuditSink.Register(setup.Name, options, ReadConnection, setup.Logger);

        string? ReadConnection() => settings.Text("connection", "A database to keep the log in instead.");
    }
}
