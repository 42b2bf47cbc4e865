namespace CdcService.Replication.Connections;

/// <summary>How much WAL a slot holds.</summary>
/// <param name="End">Where the log ends.</param>
/// <param name="Retained">The bytes that the server keeps for the slot. Null if the slot does not exist or holds no WAL.</param>
/// <param name="Limit"><c>max_slot_wal_keep_size</c> in bytes, and negative when there is none.</param>
internal sealed record WalUse(Lsn End, long? Retained, long Limit)
{
    public static async Task<WalUse> MeasureAsync(SourceDatabase database, string slot, CancellationToken cancellationToken)
    {
        var rows = await database.QueryAsync(
            $"""
            select wal.lsn,
                   (select pg_wal_lsn_diff(wal.lsn, restart_lsn)::int8 from pg_replication_slots where slot_name = $1),
                   pg_size_bytes(current_setting('max_slot_wal_keep_size'))
            from (select {SourceDatabase.WalEndSql}) wal (lsn)
            """,
            [slot],
            row => new WalUse(row.GetLsn(0), row.GetFieldValue<long?>(1), row.GetInt64(2)),
            cancellationToken);
        return rows[0];
    }

    /// <summary>Says what the retained WAL puts at risk, as a sentence without its full stop. Returns null if nothing is at risk.</summary>
    public string? Risk(long warnAbove)
    {
        var isNearLimit = Limit >= 0 && Retained > Limit / 4 * 3;
        if (isNearLimit)
            return $"At max_slot_wal_keep_size ({Limit >> 20} MB) the server gives the slot up, and changes are lost";
        return Retained > warnAbove ? "It fills the server's disk until every sink has acknowledged it" : null;
    }
}
