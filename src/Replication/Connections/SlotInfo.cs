namespace CdcService.Replication.Connections;

/// <summary>A row of <c>pg_replication_slots</c>.</summary>
internal sealed record SlotInfo(string Name, string? Plugin, string? Database, int? ActivePid, Lsn Confirmed, string? Invalidation)
{
    public static async Task<SlotInfo?> FindAsync(SourceDatabase database, string name, CancellationToken cancellationToken)
    {
        // The column invalidation_reason exists from PostgreSQL 17 on. Before that, the reason is worked out from other
        // columns: a standby's slot can be in conflict with recovery, and any slot can lose its WAL.
        var rows = await database.QueryAsync(
            """
            select plugin::text, database::text, active_pid, confirmed_flush_lsn, coalesce(
                to_jsonb(s) ->> 'invalidation_reason',
                case when to_jsonb(s) ->> 'conflicting' = 'true' and pg_is_in_recovery() then 'rows_removed'
                     when wal_status = 'lost' then 'wal_removed' end)
            from pg_replication_slots s where slot_name = $1
            """,
            [name],
            row => new SlotInfo(
                name,
                Plugin: row.GetStringOrNull(0),
                Database: row.GetStringOrNull(1),
                ActivePid: row.GetFieldValue<int?>(2),
                Confirmed: row.GetLsn(3),
                Invalidation: row.GetStringOrNull(4)),
            cancellationToken);
        return rows.SingleOrDefault();
    }

    public void RequireUsableFrom(string database)
    {
        if (Plugin == "pgoutput" && Database == database)
            return;
        var problem = Plugin switch
        {
            null => "is a physical slot",
            "pgoutput" => $"belongs to the database {Database}",
            _ => $"uses the plugin {Plugin}, not pgoutput",
        };
        throw new CdcException(CdcErrorKind.Configuration, $"The slot \"{Name}\" {problem}. Set source.slot to another name.");
    }
}
