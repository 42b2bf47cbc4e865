using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.SchemaChanges;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Copies tables beside the running stream, a round at a time. A round's chunks are read under one short snapshot. Once
/// the stream has sent all that the snapshot shows, the rows are brought up to date with the changes that it does not
/// show, and enter the stream at that point.
/// </summary>
internal sealed class Backfiller(
    SourceDatabase database, BackfillState backfills, Dispatcher dispatcher, TableTracker tracker, ChunkPlanner planner,
    ChunkReader reader, ChunkSender sender, RecentCommits sent, OpenWriters writers, ILogger logger)
{
    private const double ChunkCost = 4 * 1024 * 1024;
    private static readonly TimeSpan ShortPause = TimeSpan.FromMilliseconds(500);

    // The OIDs of the tables whose failure is being reported.
    private readonly HashSet<uint> _failing = [];

    /// <summary>Whether a table that cannot be read ends the run, as it must when the run is to end once all is copied.</summary>
    public bool FailsOnRefusal { get; init; }

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            // This is taken before looking for work, so that a copy that is planned in between is not missed.
            var planned = backfills.Planned.Next;
            var unsent = backfills.Unsent();
            var ready = unsent.FindAll(backfill => backfill.RetryAt <= Environment.TickCount64 && dispatcher.Serves(backfill.Sink));
            await LeaveOutBlockedAsync(ready, cancellationToken);
            ForgetFailures(unsent);
            if (planner.Group(ready, ChunkPlanner.MostJobs) is not [_, ..] steps)
            {
                var timeout = unsent.Count > 0 ? ShortPause : Timeout.InfiniteTimeSpan;
                await planned.WaitAsync(timeout, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancellationToken.ThrowIfCancellationRequested();
                continue;
            }

            var tried = await StepAsync(steps, ready, cancellationToken);
            foreach (var step in tried)
            {
                if (step.Failure is null)
                    SetFailure(step.Source.Oid, null);
                else
                    await RecoverAsync(step, cancellationToken);
            }
        }
    }

    /// <summary>Takes out the backfills that must wait for an open transaction that has written to their table.</summary>
    private async Task LeaveOutBlockedAsync(List<Backfill> ready, CancellationToken cancellationToken)
    {
        var notYetChecked = ready.Where(backfill => !backfill.KnowsWriters && backfill.Sent is { Left: null, Keys: null });
        foreach (var backfill in notYetChecked)
        {
            // A table with this many partitions is published without locking them, so its open writers must be looked up.
            if (TableOf(backfill) is { Leaves.Length: > PartitionTree.MostLocked } table)
                await writers.FindWritersOfAsync(database, table, cancellationToken);
            backfill.KnowsWriters = true;
        }

        string? firstWait = null;
        if (!writers.IsEmpty)
        {
            writers.Forget(await Visibility.NowAsync(database, cancellationToken));
            ready.RemoveAll(backfill =>
            {
                var wait = TableOf(backfill) is { } table ? writers.WaitOf(table) : null;
                firstWait ??= wait;
                return wait is not null;
            });
        }

        database.Waits.Set(this, firstWait);
    }

    private PublishedTable? TableOf(Backfill backfill) => backfills.Tables.GetValueOrDefault(backfill.Sent.Table);

    /// <summary>Stops reporting the failures of tables that are no longer to be copied.</summary>
    private void ForgetFailures(List<Backfill> unsent)
    {
        if (_failing.Count == 0)
            return;
        var stillToCopy = unsent.Select(backfill => backfill.Sent.Table);
        foreach (var table in _failing.Except(stillToCopy).ToList())
            SetFailure(table, null);
    }

    /// <summary>Reports why a table's copy is failing. A null <paramref name="why"/> ends the report.</summary>
    private void SetFailure(uint table, string? why, bool isLogged = true)
    {
        if (why is null)
            _failing.Remove(table);
        else
            _failing.Add(table);
        database.Waits.Set((this, table), why, isLogged);
    }

    /// <summary>Pauses the stream once it has reached a position. It goes on when the result is disposed.</summary>
    private async Task<IDisposable> PauseAtAsync(Lsn mark, CancellationToken cancellationToken)
    {
        using var wait = database.Waits.Begin(
            $"Copying waits for the stream to reach {mark}. It is working through a backlog, or a sink is holding it up.");
        return await dispatcher.Gate.PauseAsync(mark, cancellationToken);
    }

    /// <summary>
    /// Does the most urgent kind of work, and returns the steps that it tried. Truncate events come first, then measuring,
    /// then a round of chunks. A table whose copy cannot be resumed is copied only when there is none of those to do.
    /// </summary>
    private async Task<List<TableCopyStep>> StepAsync(
        List<TableCopyStep> steps, List<Backfill> ready, CancellationToken cancellationToken)
    {
        var resumable = steps.FindAll(step => step.IsResumable);
        if (resumable.FindAll(step => step.Before.Clears) is [_, ..] stale)
        {
            // The truncate event must follow every change of a table that had this name before.
            var mark = await database.MarkAsync(cancellationToken);
            using var pause = await PauseAtAsync(mark, cancellationToken);
            foreach (var step in stale)
                await sender.ClearAsync(step, cancellationToken);
            return stale;
        }

        if (resumable.FindAll(step => step.Before.Left is null) is [_, ..] unmeasured)
        {
            foreach (var step in unmeasured)
            {
                // The probe finds a partition that cannot be read before the others are copied in vain.
                await reader.ProbeAsync(step, cancellationToken);
                if (step.Failure is null)
                    await reader.MeasureAsync(step, fromStart: true, cancellationToken);
            }

            return unmeasured;
        }

        if (resumable.Count == 0)
        {
            var copy = new WholeTableCopy(database, dispatcher, planner, reader, sender, sent, logger);
            return [await copy.RunAsync(steps[0], cancellationToken)];
        }

        var round = planner.Plan(resumable, ready, ChunkCost);
        try
        {
            await RunRoundAsync(round, cancellationToken);
            return round;
        }
        finally
        {
            round.ForEach(sender.Close);
        }
    }

    private async Task RunRoundAsync(List<TableCopyStep> round, CancellationToken cancellationToken)
    {
        var tables = round.Select(step => step.Table);
        await using var snapshot = await LiveSnapshot.TakeAsync(database, dispatcher, sent, tables, cancellationToken);

        // The rows wait in memory until the stream reaches the snapshot, so their weight is limited.
        var held = new List<(TableCopyStep Step, ChangeBuffer Rows)>();
        var room = (long)(4 * ChunkCost * planner.Workers);
        try
        {
            await reader.CopyAsync(round, snapshot.Name, Hold, cancellationToken);
            await snapshot.ReleaseAsync(cancellationToken);
            planner.Adjust(wasTooLarge: room < 0);

            using var pause = await PauseAtAsync(snapshot.Mark, cancellationToken);
            foreach (var step in round.Where(step => step.Failure is null))
            {
                var buffers = held
                    .Where(entry => entry.Step == step)
                    .Select(entry => entry.Rows);
                await PlaceAsync(step, buffers, snapshot.Window, cancellationToken);
            }
        }
        finally
        {
            held.ForEach(entry => entry.Rows.Release());
        }

        ValueTask Hold(TableCopyStep step, Chunk chunk, ChangeBuffer rows)
        {
            // A chunk of one row cannot be made smaller, so it is taken whatever it weighs.
            var roomLeft = Interlocked.Add(ref room, -rows.Weight);
            if (roomLeft < 0 && !chunk.IsOneRow)
                throw new ChunkTooLargeException();
            rows.Retain();
            lock (held)
                held.Add((step, rows));
            return default;
        }
    }

    /// <summary>Brings a step's rows up to date with the window's changes, and sends them. The stream must be paused.</summary>
    private async Task PlaceAsync(
        TableCopyStep step, IEnumerable<ChangeBuffer> buffers, ChangeWindow window, CancellationToken cancellationToken)
    {
        if (window.IsSpoiled(step.Table))
        {
            step.Failure = new TableChangedException();
            return;
        }

        var isRepair = step.Before.Keys is not null;
        var overlay = new KeyedOverlay(window.ChangesOf(step.Table));
        foreach (var copied in buffers)
        {
            var rows = overlay.Apply(copied);
            foreach (ref var record in rows.Records)
                record.IsRepair = isRepair;
            await sender.SendAndReleaseAsync(step, rows, cancellationToken);
        }

        // A repair asks for rows by key, and deletes from the sink those that the source no longer has.
        if (isRepair)
        {
            var keys = step.Chunks.SelectMany(chunk => chunk.Keys!);
            var deletes = overlay.DeletesFor(step.Table, keys, buffers);
            await sender.SendAndReleaseAsync(step, deletes, cancellationToken);
        }

        step.Targets.RemoveAll(target => !dispatcher.Serves(target.Sink));
        sender.Credit(step);
    }

    private async Task RecoverAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
        // The planner already knows, and makes the next round's chunks smaller.
        if (step.Failure is ChunkTooLargeException)
            return;

        // An error from the server may only mean that the table changed under the query.
        await tracker.LookAsync(cancellationToken);
        var isSameTable = backfills.Tables.GetValueOrDefault(step.Source.Oid)?.Fingerprint == step.Source.Fingerprint;
        if (step.Failure is PostgresException refusal && isSameTable && !ErrorPolicy.IsLockConflict(refusal))
        {
            GiveUp(step, refusal);
            return;
        }

        var why = ErrorPolicy.IsLockConflict(step.Failure!)
            ? "waits for a lock that another session holds on it"
            : "starts again and again, since the table keeps being altered, truncated or updated in bulk";
        SetFailure(step.Source.Oid, $"Copying {step.Source} {why}.");

        // The table may have been rewritten, so a copy that has begun is measured again.
        var begun = planner.Group(step.Targets).Where(current => current is { IsResumable: true, Before.Left: not null });
        foreach (var current in begun)
            await reader.MeasureAsync(current, fromStart: false, cancellationToken);
        foreach (var target in step.Targets)
            target.RetryAt = Environment.TickCount64 + (long)ShortPause.TotalMilliseconds;
    }

    /// <summary>
    /// Deals with a table that the server refuses to read. A backfill whose condition is at fault is dropped. Any other
    /// starts again after a pause, which doubles with each refusal.
    /// </summary>
    private void GiveUp(TableCopyStep step, PostgresException refusal)
    {
        // For a condition only the SQLSTATE is reported, since the server's message may quote the value that it failed on.
        var isWhere = step.Before.Where is not null && refusal.SqlState != PostgresErrorCodes.InsufficientPrivilege;
        var problem = isWhere
            ? $"The backfill of {step.Source} is abandoned: its condition failed with SQLSTATE {refusal.SqlState}. "
                + "Correct --where, and ask again."
            : $"{ReadAccess.Explain(step.Source, database.Server.Role, refusal)} The copy stays due.";
        foreach (var target in step.Targets)
        {
            if (isWhere)
            {
                backfills.Remove(target);
            }
            else
            {
                var pauseSeconds = Math.Clamp(target.LastPause.TotalSeconds * 2, 10, 1800);
                backfills.Restart(target, TimeSpan.FromSeconds(pauseSeconds));
            }
        }

        if (FailsOnRefusal)
            throw new CdcException(CdcErrorKind.Failure, problem, refusal);
        logger.Problem(problem);
        SetFailure(step.Source.Oid, problem, isLogged: false);
    }
}
