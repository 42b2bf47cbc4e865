using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>Reads the <c>source</c> section.</summary>
internal static class SourceConfig
{
    public static SourceOptions Read(ConfigSection section)
    {
        // ConnectionConfig reports a wrong connection. "postgres://" is a valid stand-in for that case, so that other code which
        // parses the connection does not report it again.
        var source = new SourceOptions
        {
            Connection = "postgres://",
            RereadConnection = ConnectionConfig.Read(section, "A postgres:// URL, libpq keywords, or an Npgsql string."),
        };
        section.Require("connection", "\"postgres://user:password@host/database\"");
        source.Slot = section.Text("slot", "The replication slot. One that exists is reused.", source.Slot);
        source.Publication = section.Text(
            "publication", "The publication. One that cdc did not create is used as it is.", source.Publication);
        source.Tables = section.Tables("tables", "Patterns of the tables to publish.", source.Tables);
        source.PublishViaPartitionRoot = section.Flag(
            "publishViaPartitionRoot",
            "Whether a partition's changes carry its root's name. It counts when cdc creates the publication.",
            source.PublishViaPartitionRoot);
        ReadCopying(section, source);
        ReadStreaming(section, source);
        source.Filters.AddRange(section.Sections("filters").Select(ReadFilter));
        return source;
    }

    private static void ReadCopying(ConfigSection section, SourceOptions source)
    {
        source.Snapshot = section.Choice("snapshot", "When sinks get the [existing rows](../operations/snapshots.md).", source.Snapshot);
        source.SnapshotWorkers = section.Number("snapshotWorkers", "Connections that copy rows at once.", source.SnapshotWorkers).Value;
        source.SnapshotRowsPerSecond = section.Number(
            "snapshotRowsPerSecond", "A limit on copying and on cdc verify. Zero is none.", source.SnapshotRowsPerSecond).Value;
        source.AutoBackfill = section.Flag(
            "autoBackfill", "Whether DDL that changes rows silently starts a backfill.", source.AutoBackfill);
        source.DdlTrigger = section.Flag(
            "ddlTrigger", "Whether cdc installs its [event trigger](../operations/migrations.md#the-event-trigger).", source.DdlTrigger);
        source.PollInterval = section.Duration(
            "pollInterval", "How often the catalog is checked for new and altered tables.", source.PollInterval);
    }

    private static void ReadStreaming(ConfigSection section, SourceOptions source)
    {
        source.Timeout = section.Duration(
            "timeout", "How long the stream may be silent before the connection is checked.", source.Timeout);
        source.Failover = section.Flag("failover", "Whether a new slot is a failover slot, on PostgreSQL 17 and later.", source.Failover);
        source.BulkReadBytes = section.Size(
            "bulkReadSize",
            "The most WAL that one query decodes when a backlog is read in bulk, up to 1GB. 0 turns bulk reading off.",
            source.BulkReadBytes);
        source.BulkReadWorkers = section.Number(
            "bulkReadWorkers", "Connections that decode a backlog at once, from 1 to 4.", source.BulkReadWorkers).Value;
        source.RetainedWalWarningBytes = section.Size(
            "retainedWalWarning", "The log warns while the slot holds more WAL.", source.RetainedWalWarningBytes);
    }

    private static PublicationFilter ReadFilter(ConfigSection section)
    {
        var tables = section.Tables("tables", "The tables of a filter in the publication, on PostgreSQL 15 and later.");
        section.Require("tables", "[\"orders\"]");
        return new PublicationFilter(
            tables ?? [],
            section.Text("where", "The publication's row filter, as SQL."),
            section.List("columns", "The publication's column list. The default is all."));
    }
}
