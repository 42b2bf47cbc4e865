using CdcService.Replication.Copying;

namespace CdcService.Replication.State;

// The rows that must be read again, because a streamed change did not give a sink all of them.
internal sealed partial class BackfillState
{
    /// <summary>
    /// Notes a streamed change that does not give the sink the whole row, so that a running copy of its table reads the
    /// row again. A stream that starts at <paramref name="resume"/> would meet the change again.
    /// </summary>
    public void Observe(string sink, Change change, Lsn resume)
    {
        lock (_lock)
        {
            if (!_byTable.TryGetValue(change.Table!.Oid, out var backfills) || change.Key is not { } key)
                return;
            for (var i = 0; i < backfills.Count; i++)
            {
                if (backfills[i] is not { Rereads: { } rereads } backfill || backfill.Sink != sink)
                    continue;

                // After the scan, the sink can only lack a row that was waiting to be read again under its old key.
                if (!backfill.IsScanned || (change.OldKey is { } oldKey && rereads.Contains(RowKey.Of(oldKey))))
                    rereads.Add(RowKey.Of(key), resume);
                if (!rereads.IsOverfull)
                    continue;
                Restart(backfill, TimeSpan.Zero);
                Overrun?.Invoke(change.Table);
            }
        }
    }

    /// <summary>
    /// Has the row of a streamed change sent again, whole. A job waits for a second, so that the rows of that second
    /// share it. The job is not saved: the checkpoint is held at <paramref name="resume"/> instead.
    /// </summary>
    public void Reread(string sink, Change change, Lsn resume)
    {
        var table = change.Table!.Oid;
        lock (_lock)
        {
            if (!Tables.ContainsKey(table))
                return;
            var backfill = BackfillsOf(table).Find(open => open.Sink == sink && open.Sent.IsReread() && !open.IsScanned);
            if (backfill is null)
            {
                var job = new BackfillJob(++_lastId, table, Where: null, Clears: false, Partitions: [], Left: []);
                backfill = new Backfill(sink, job) { RetryAt = Environment.TickCount64 + 1000 };
                BackfillsOf(table).Add(backfill);
            }

            backfill.Rereads!.Add(RowKey.Of(change.Key!.Value), resume);
        }

        Planned.Raise();
    }

    /// <summary>Where a sink's stream must be able to resume, so that a restart finds the rows that are to be read again.</summary>
    public Lsn? EarliestNeeded(string sink) => Locked(() => All
        .Where(backfill => backfill.Sink == sink)
        .Min(backfill => backfill.Rereads?.EarliestNeeded));
}
