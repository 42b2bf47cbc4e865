namespace CdcService.Replication.Connections;

/// <summary>A row of <c>pg_replication_slots</c>.</summary>
internal sealed record SlotInfo(string Name, string? Plugin, string? Database, int? ActivePid, Lsn Confirmed, string? Invalidation)
{
    public static async Task<SlotInfo?> FindAsync(SourceDatabase database, string name, CancellationToken cancellationToken) =>
        (await database.QueryAsync(
            // The reason is a column from 17 on. Before that, a standby's slot can be in conflict, and any slot can lose its WAL.
            """
            select plugin::text, database::text, active_pid, confirmed_flush_lsn, coalesce(
                to_jsonb(s) ->> 'invalidation_reason',
                case when to_jsonb(s) ->> 'conflicting' = 'true' and pg_is_in_recovery() then 'rows_removed' when wal_status = 'lost' then 'wal_removed' end)
            from pg_replication_slots s where slot_name = $1
            """,
            [name],
            row => new SlotInfo(name, row.GetStringOrNull(0), row.GetStringOrNull(1), row.GetFieldValue<int?>(2), row.GetLsn(3), row.GetStringOrNull(4)),
            cancellationToken)).SingleOrDefault();

    public void RequireUsableFrom(string database)
    {
        if (Plugin == "pgoutput" && Database == database)
            return;
        var problem = Plugin is null ? "is a physical slot" : Plugin != "pgoutput" ? $"uses the plugin {Plugin}, not pgoutput" : $"belongs to the database {Database}";
        throw new CdcException(CdcErrorKind.Configuration, $"The slot \"{Name}\" {problem}. Set source.slot to another name.");
    }
}
