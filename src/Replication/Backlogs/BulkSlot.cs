using CdcService.Replication.Connections;

namespace CdcService.Replication.Backlogs;

/// <summary>The service's own slot while no walsender holds it.</summary>
internal sealed class BulkSlot(SourceDatabase database, SourceOptions source)
{
    // The restart point of a slot is normally some seconds of WAL behind.
    private const long SmallestReach = 16 * 1024 * 1024;

    /// <summary>How long the server may take for a part, and how long one may wait for the sinks. Slower sinks gain nothing.</summary>
    public TimeSpan Patience { get; } = TimeSpan.FromSeconds(Math.Min(10, source.Timeout.TotalSeconds));

    public bool IsFarBehind(Lsn position, Lsn end) => end.Value > position.Value + (ulong)(source.BulkReadBytes / 4);

    /// <summary>
    /// Whether a copy sends what the slot would, and advancing the slot is safe. A copy neither keeps <c>two_phase</c> nor waits
    /// for standbys. Before the minor releases of May 2025, advancing could let VACUUM remove catalog rows that decoding needs.
    /// A transaction that was open at the start comes in the first result whole, however large, so the slot must not reach far back.
    /// </summary>
    public async Task<bool> AllowsBulkAsync(Lsn start, CancellationToken cancellationToken) => !database.Server.IsStandby && await database.QueryAsync(
        """
        select from pg_replication_slots, current_setting('server_version_num') version
        where slot_name = $1 and not two_phase and coalesce(current_setting('synchronized_standby_slots', true), '') = ''
              and pg_wal_lsn_diff($2::pg_lsn, restart_lsn) <= $3
              and version::int % 10000 >= case version::int / 10000 when 14 then 18 when 15 then 13 when 16 then 9 when 17 then 5 else 0 end
        """,
        [source.Slot, $"{start}", Math.Max(source.BulkReadBytes, SmallestReach)],
        _ => 0,
        cancellationToken) is [_];

    /// <summary>The first copy may take the server's last free slot. More leave one for others.</summary>
    public async Task<int> CopiesAllowedAsync(CancellationToken cancellationToken) => Math.Clamp(
        (await database.QueryAsync("select current_setting('max_replication_slots')::int - count(*)::int - 1 from pg_replication_slots", [], row => row.GetInt32(0), cancellationToken))[0],
        1,
        source.BulkReadWorkers);

    /// <summary>A failure is left for the stream to meet.</summary>
    public async Task TryConfirmAsync(Lsn position, CancellationToken cancellationToken) =>
        await ConfirmAsync(position, cancellationToken).WaitAsync(3 * Patience, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

    /// <summary>One call releases WAL only up to the first point that decoding can restart from, and a second up to the last.</summary>
    private async Task ConfirmAsync(Lsn position, CancellationToken cancellationToken)
    {
        // The server must end a call that takes too long, or it would hold the slot against the stream.
        await using var connection = await database.OpenDurableAsync($"-c role=none -c statement_timeout={(int)Patience.TotalMilliseconds}", cancellationToken);
        if (await AdvanceAsync("<"))
            await AdvanceAsync("=");

        async Task<bool> AdvanceAsync(string comparison) => await connection.QueryAsync(
            $"select pg_replication_slot_advance(slot_name, $2::pg_lsn) from pg_replication_slots where slot_name = $1 and confirmed_flush_lsn {comparison} $2::pg_lsn",
            [source.Slot, $"{position}"],
            _ => 0,
            cancellationToken) is [_];
    }
}
