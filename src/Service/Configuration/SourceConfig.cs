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
            RereadConnection = ConnectionConfig.Read(
                section, "The source database, as a postgres:// URL, libpq keywords, or an Npgsql connection string."),
        };
        section.Require("connection", "\"postgres://user:password@host/database\"");
        source.Slot = section.Text("slot", "The name of the replication slot. cdc creates the slot if it does not exist.", source.Slot);
        source.Publication = section.Text(
            "publication",
            "The name of the publication. cdc creates it if it does not exist, and never alters a publication that someone else created.",
            source.Publication);
        source.Tables = section.Tables("tables", "The tables to capture, as [patterns](configuration.md#table-patterns).", source.Tables);
        source.PublishViaPartitionRoot = section.Flag(
            "publishViaPartitionRoot",
            "Whether a partition's changes carry the name of the partitioned table. It applies only when cdc creates the publication.",
            source.PublishViaPartitionRoot);
        ReadCopying(section, source);
        ReadStreaming(section, source);
        source.Filters.AddRange(section.Sections("filters").Select(ReadFilter));
        return source;
    }

    private static void ReadCopying(ConfigSection section, SourceOptions source)
    {
        source.Snapshot = section.Choice(
            "snapshot",
            "When cdc sends the [existing rows](../operations/snapshots.md#the-initial-snapshot) without being asked. "
            + "With `initial`, each sink gets them once.",
            source.Snapshot);
        source.SnapshotWorkers = section.Number(
            "snapshotWorkers", "How many connections copy existing rows in parallel.", source.SnapshotWorkers).Value;
        source.SnapshotRowsPerSecond = section.Number(
            "snapshotRowsPerSecond",
            "The maximum number of rows a second that snapshots, backfills and cdc verify read. 0 means no limit.",
            source.SnapshotRowsPerSecond).Value;
        source.AutoBackfill = section.Flag(
            "autoBackfill",
            "Whether cdc backfills a table after DDL that changes its rows without any change events.",
            source.AutoBackfill);
        source.DdlTrigger = section.Flag(
            "ddlTrigger", "Whether cdc installs its [event trigger](../operations/migrations.md#the-event-trigger).", source.DdlTrigger);
        source.PollInterval = section.Duration(
            "pollInterval", "How often cdc looks for new and altered tables.", source.PollInterval);
    }

    private static void ReadStreaming(ConfigSection section, SourceOptions source)
    {
        source.Timeout = section.Duration(
            "timeout", "How long the replication stream may be silent before cdc checks the connection.", source.Timeout);
        source.Failover = section.Flag(
            "failover",
            "Whether cdc creates the slot as a failover slot, which standbys can keep in sync. It applies to PostgreSQL 17 and later.",
            source.Failover);
        source.BulkReadBytes = section.Size(
            "bulkReadSize",
            "How much WAL one query may decode when cdc reads a backlog in bulk, up to 1GB. 0 turns bulk reading off.",
            source.BulkReadBytes);
        source.BulkReadWorkers = section.Number(
            "bulkReadWorkers", "How many connections decode a backlog in parallel, from 1 to 4.", source.BulkReadWorkers).Value;
        source.RetainedWalWarningBytes = section.Size(
            "retainedWalWarning", "cdc logs a warning while the slot retains more WAL than this.", source.RetainedWalWarningBytes);
    }

    private static PublicationFilter ReadFilter(ConfigSection section)
    {
        var tables = section.Tables(
            "tables", "The tables that this filter applies to. The server applies filters, which needs PostgreSQL 15 or later.");
        section.Require("tables", "[\"orders\"]");
        return new PublicationFilter(
            tables ?? [],
            section.Text("where", "An SQL condition. The server sends only the rows that meet it."),
            section.List("columns", "The columns that the server sends. The default is all columns."));
    }
}
