using CdcService.Replication.Connections;

namespace CdcService.Replication.Backlogs;

/// <summary>Checks and advances the service's own slot during bulk reading, when no walsender holds it.</summary>
internal sealed class BulkSlot(SourceDatabase database, SourceOptions source)
{
    // A slot's restart point is normally some seconds of WAL behind, so it is always allowed to be this far back.
    private const long SmallestReach = 16 * 1024 * 1024;

    /// <summary>
    /// How long the server may take for a part, and how long a part may wait for the sinks. Sinks that are slower than
    /// that gain nothing from bulk reading.
    /// </summary>
    public TimeSpan Patience { get; } = TimeSpan.FromSeconds(Math.Min(10, source.Timeout.TotalSeconds));

    public bool IsFarBehind(Lsn position, Lsn end) => end.Value > position.Value + (ulong)(source.BulkReadBytes / 4);

    /// <summary>Whether a backlog is so long that starting it with the slower method costs little.</summary>
    public bool IsVeryFarBehind(Lsn position, Lsn end) => end.Value > position.Value + (ulong)(8 * source.BulkReadBytes);

    /// <summary>Whether a copy of the slot would send the same as the slot itself, and whether advancing the slot is safe.</summary>
    /// <remarks>
    /// A copy does not keep <c>two_phase</c>, and does not wait for standbys. Before the minor releases of May 2025,
    /// advancing a slot could let VACUUM remove catalog rows that decoding needs. A transaction that was open at the start
    /// comes whole in the first result, however large it is, so the slot's restart point must not be far back.
    /// </remarks>
    public async Task<bool> AllowsBulkAsync(Lsn start, CancellationToken cancellationToken)
    {
        if (database.Server.IsStandby)
            return false;
        var suitable = await database.QueryAsync(
            """
            select from pg_replication_slots, current_setting('server_version_num') version
            where slot_name = $1 and not two_phase and coalesce(current_setting('synchronized_standby_slots', true), '') = ''
                  and pg_wal_lsn_diff($2::pg_lsn, restart_lsn) <= $3
                  and version::int % 10000 >= case version::int / 10000
                      when 14 then 18 when 15 then 13 when 16 then 9 when 17 then 5 else 0 end
            """,
            [source.Slot, $"{start}", Math.Max(source.BulkReadBytes, SmallestReach)],
            _ => 0,
            cancellationToken);
        return suitable is [_];
    }

    /// <summary>
    /// How many copies of the slot may be made. The first may take the server's last free slot, but further copies must
    /// leave one free for other clients.
    /// </summary>
    public async Task<int> CopiesAllowedAsync(CancellationToken cancellationToken)
    {
        var spareSlots = await database.QueryAsync(
            "select current_setting('max_replication_slots')::int - count(*)::int - 1 from pg_replication_slots",
            [],
            row => row.GetInt32(0),
            cancellationToken);
        return Math.Clamp(spareSlots[0], 1, source.BulkReadWorkers);
    }

    /// <summary>Confirms a position, and ignores a failure. If its cause lasts, the stream that follows will run into it.</summary>
    public async Task TryConfirmAsync(Lsn position, CancellationToken cancellationToken) =>
        await ConfirmAsync(position, cancellationToken)
            .WaitAsync(3 * Patience, cancellationToken)
            .ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

    private async Task ConfirmAsync(Lsn position, CancellationToken cancellationToken)
    {
        // The server itself must end a call that takes too long, or the call would keep the stream from taking the slot.
        var options = $"-c role=none -c statement_timeout={(int)Patience.TotalMilliseconds}";
        await using var connection = await database.OpenDurableAsync(options, cancellationToken);

        // The slot is advanced twice. The first call releases WAL only up to the first point that decoding can restart
        // from, and the second releases it up to the last such point.
        if (await AdvanceAsync("<"))
            await AdvanceAsync("=");

        async Task<bool> AdvanceAsync(string comparison)
        {
            var advanced = await connection.QueryAsync(
                "select pg_replication_slot_advance(slot_name, $2::pg_lsn) from pg_replication_slots "
                + $"where slot_name = $1 and confirmed_flush_lsn {comparison} $2::pg_lsn",
                [source.Slot, $"{position}"],
                _ => 0,
                cancellationToken);
            return advanced is [_];
        }
    }
}
