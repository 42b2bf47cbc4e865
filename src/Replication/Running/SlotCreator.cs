using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>Creates the pipeline's slot, and reports what the creation is waiting for. Cancelling leaves no slot behind.</summary>
internal static class SlotCreator
{
    public static async Task<CreatedSlot> CreateAsync(
        SourceOptions source, SourceDatabase database, ReplicationClient client, WarningLog warnings,
        CancellationToken cancellationToken)
    {
        var failover = source is { Failover: true, IsTemporary: false } && database.Server is { Version: >= 17, IsStandby: false };
        var creating = client.CreateSlotAsync(source.Slot, source.IsTemporary, failover, cancellationToken);
        var reported = new HashSet<string>();
        while (!await EndsWithinASecondAsync(creating))
        {
            if (database.Server.IsStandby)
            {
                warnings.Once(
                    "Creating a slot on a standby waits for the primary to log its running transactions. "
                    + "To hasten it, run SELECT pg_log_standby_snapshot(); there.");
            }

            var blockers = await BlockersAsync(database, client.Pid);
            foreach (var transaction in blockers)
            {
                if (reported.Add(transaction))
                    warnings.Logger.SlotWaits(source.Slot, transaction);
            }

            var awaited = blockers is [var first, ..]
                ? $"an open transaction to end: {first}"
                : "the server to reach a consistent point";
            database.Waits.Set(client, $"Creating the slot waits for {awaited}.", isLogged: false);
        }

        database.Waits.Set(client, null);

        var created = await creating;
        warnings.Logger.SlotCreated(source.Slot, created.Start);
        return created;
    }

    private static async Task<bool> EndsWithinASecondAsync(Task task)
    {
        var timeout = Task.Delay(TimeSpan.FromSeconds(1), CancellationToken.None);
        return await Task.WhenAny(task, timeout) == task;
    }

    /// <summary>Describes each open transaction that the server process <paramref name="pid"/> is waiting for.</summary>
    private static async Task<List<string>> BlockersAsync(SourceDatabase database, int pid)
    {
        try
        {
            return await database.QueryAsync(
                """
                select format('xid %s', l.transactionid) || coalesce(
                    (select format(' of process %s, user %s, application "%s"', pid, usename, application_name)
                            || coalesce(', open since ' || xact_start, '')
                     from pg_stat_activity where backend_xid = l.transactionid limit 1),
                    (select format(', prepared as %L', gid) from pg_prepared_xacts where transaction = l.transactionid), '')
                from pg_locks l where l.pid = $1 and l.locktype = 'transactionid' and not l.granted
                """,
                [pid], row => row.GetString(0), CancellationToken.None);
        }
        catch (NpgsqlException)
        {
            // This query only serves the report. Whether the slot is created is decided on the slot's own connection.
            return [];
        }
    }
}
