using System.Globalization;
using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using CdcService.Replication.Storage;

namespace CdcService.Replication.Ownership;

/// <summary>
/// Shows other processes that a slot is in use while the server calls it inactive: during the snapshot, and while a backlog
/// is read in bulk. Each process that uses the slot takes a shared advisory lock, whose two keys stand for the slot and
/// for that process's state, and then looks for other holders.
/// </summary>
internal static class SlotLock
{
    /// <summary>
    /// Takes the lock, which is held for as long as <paramref name="client"/> is connected. Returns the server's process id
    /// for another user of the slot, or null if there is none.
    /// </summary>
    /// <param name="database">The server.</param>
    /// <param name="client">The connection that holds the lock.</param>
    /// <param name="slot">The slot's name.</param>
    /// <param name="store">
    /// The state, which the caller holds. Any other user of the same state has therefore been replaced, and its connection is ended.
    /// </param>
    /// <param name="lastSender">The server process of the last connection that used this state.</param>
    /// <param name="cancellationToken">Ends the wait.</param>
    public static async Task<int?> TakeAsync(
        SourceDatabase database,
        ReplicationClient client,
        string slot,
        StateStore store,
        int? lastSender,
        CancellationToken cancellationToken)
    {
        var slotKey = KeyOf("slot", slot);
        var stateKey = KeyOf(store.ToString()!, store.IsInDatabase ? "" : Environment.MachineName);
        await client.LockSharedAsync(slotKey, stateKey, cancellationToken);

        // The server process of a client that has just ended takes a moment to exit, so this tries several times.
        for (var attempt = 1; ; attempt++)
        {
            var others = await database.QueryAsync(
                """
                select pid, objid::int8 = $2 from pg_locks
                where locktype = 'advisory' and classid::int8 = $1 and objsubid = 2 and pid <> $3
                  and database = (select oid from pg_database where datname = current_database())
                union select active_pid, false from pg_replication_slots where slot_name = $4 and active
                """,
                [slotKey, stateKey, client.Pid, slot],
                row => (Pid: row.GetInt32(0), HasSameState: row.GetBoolean(1)),
                cancellationToken);
            if (others.Count == 0)
                return null;
            if (attempt == 20)
                return others[0].Pid;
            foreach (var (pid, _) in others.Where(other => other.HasSameState || other.Pid == lastSender))
            {
                await database.QueryAsync(
                    "select pg_terminate_backend(pid) from pg_stat_activity"
                    + " where pid = $1 and usename = session_user and backend_type = 'walsender'",
                    [pid], _ => 0, cancellationToken);
            }

            await Task.Delay(Math.Min(10 * attempt, 100), cancellationToken);
        }
    }

    private static int KeyOf(params string[] texts)
    {
        var hash = ShortHash.Of(["cdc", .. texts]);
        return int.Parse(hash.AsSpan(0, 7), NumberStyles.AllowHexSpecifier, CultureInfo.InvariantCulture);
    }
}
