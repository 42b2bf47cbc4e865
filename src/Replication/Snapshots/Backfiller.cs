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
/// Copies tables beside the running stream, a round at a time. A round's chunks are read under one short snapshot, wait
/// until the stream has sent all that the snapshot shows, are brought up to date, and enter the stream there.
/// </summary>
internal sealed class Backfiller(
    SourceDatabase database, BackfillState backfills, Dispatcher dispatcher, TableTracker tracker, ChunkPlanner planner,
    ChunkReader reader, ChunkSender sender, RecentCommits sent, OpenWriters writers, ILogger logger)
{
    private const double ChunkCost = 4 * 1024 * 1024;
    private static readonly TimeSpan ShortPause = TimeSpan.FromMilliseconds(500);

    private readonly HashSet<uint> _failing = [];

    /// <summary>Whether a table that cannot be read ends the run, as it must when the run is to end once all is copied.</summary>
    public bool FailsOnRefusal { get; init; }

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            var planned = backfills.Planned.Next;
            var unsent = backfills.Unsent();
            var ready = unsent.FindAll(backfill => backfill.RetryAt <= Environment.TickCount64 && dispatcher.Serves(backfill.Sink));
            await LeaveOutBlockedAsync(ready, cancellationToken);
            ForgetFailures(unsent);
            if (planner.Group(ready, ChunkPlanner.MostJobs) is not [_, ..] steps)
            {
                await planned.WaitAsync(unsent.Count > 0 ? ShortPause : Timeout.InfiniteTimeSpan, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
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

    /// <summary>Takes out the backfills whose tables have a writer that they must wait for.</summary>
    private async Task LeaveOutBlockedAsync(List<Backfill> ready, CancellationToken cancellationToken)
    {
        foreach (var backfill in ready.Where(backfill => !backfill.KnowsWriters && backfill.Sent is { Left: null, Keys: null }))
        {
            if (backfills.Tables.GetValueOrDefault(backfill.Sent.Table) is { Leaves.Length: > PartitionTree.MostLocked } table)
                await writers.FindWritersOfAsync(database, table, cancellationToken);
            backfill.KnowsWriters = true;
        }

        string? firstWait = null;
        if (!writers.IsEmpty)
        {
            writers.Forget(await Visibility.NowAsync(database, cancellationToken));
            ready.RemoveAll(backfill => backfills.Tables.GetValueOrDefault(backfill.Sent.Table) is { } table && writers.WaitOf(table) is { } wait && (firstWait ??= wait) is not null);
        }

        database.Waits.Set(this, firstWait);
    }

    /// <summary>Ends the reports of tables that no longer have a copy.</summary>
    private void ForgetFailures(List<Backfill> unsent)
    {
        foreach (var table in _failing.Count == 0 ? [] : _failing.Except(unsent.Select(backfill => backfill.Sent.Table)).ToList())
            SetFailure(table, null);
    }

    private void SetFailure(uint table, string? why, bool isLogged = true)
    {
        _ = why is null ? _failing.Remove(table) : _failing.Add(table);
        database.Waits.Set((this, table), why, isLogged);
    }

    /// <summary>Pauses the stream once it has reached a position.</summary>
    private async Task<IDisposable> PauseAtAsync(Lsn mark, CancellationToken cancellationToken)
    {
        using var wait = database.Waits.Begin($"Copying waits for the stream to reach {mark}. It is working through a backlog, or a sink is holding it up.");
        return await dispatcher.Gate.PauseAsync(mark, cancellationToken);
    }

    /// <summary>Does the most urgent kind of step, and returns the steps that it tried.</summary>
    private async Task<List<TableCopyStep>> StepAsync(List<TableCopyStep> steps, List<Backfill> ready, CancellationToken cancellationToken)
    {
        var resumable = steps.FindAll(step => step.IsResumable);
        if (resumable.FindAll(step => step.Before.Clears) is [_, ..] stale)
        {
            // The truncate must come after every change of the table that used to have the name.
            using var pause = await PauseAtAsync(await database.MarkAsync(cancellationToken), cancellationToken);
            foreach (var step in stale)
                await sender.ClearAsync(step, cancellationToken);
            return stale;
        }

        if (resumable.FindAll(step => step.Before.Left is null) is [_, ..] unmeasured)
        {
            foreach (var step in unmeasured)
            {
                // A partition that cannot be read is found before the others are copied in vain.
                await reader.ProbeAsync(step, cancellationToken);
                if (step.Failure is null)
                    await reader.MeasureAsync(step, fromStart: true, cancellationToken);
            }

            return unmeasured;
        }

        if (resumable.Count == 0)
            return [await new WholeTableCopy(database, dispatcher, planner, reader, sender, sent, logger).RunAsync(steps[0], cancellationToken)];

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
        await using var snapshot = await LiveSnapshot.TakeAsync(database, dispatcher, sent, round.Select(step => step.Table), cancellationToken);
        var held = new List<(TableCopyStep Step, ChangeBuffer Rows)>();
        var room = (long)(4 * ChunkCost * planner.Workers);
        try
        {
            await reader.CopyAsync(round, snapshot.Name, (step, chunk, rows) =>
            {
                if (Interlocked.Add(ref room, -rows.Weight) < 0 && !chunk.IsOneRow)
                    throw new ChunkTooLargeException();
                rows.Retain();
                lock (held)
                    held.Add((step, rows));
                return default;
            }, cancellationToken);
            await snapshot.ReleaseAsync(cancellationToken);
            planner.Adjust(wasTooLarge: room < 0);

            using var pause = await PauseAtAsync(snapshot.Mark, cancellationToken);
            foreach (var step in round.Where(step => step.Failure is null))
                await PlaceAsync(step, held.Where(rows => rows.Step == step).Select(rows => rows.Rows), snapshot.Window, cancellationToken);
        }
        finally
        {
            held.ForEach(rows => rows.Rows.Release());
        }
    }

    private async Task PlaceAsync(TableCopyStep step, IEnumerable<ChangeBuffer> buffers, ChangeWindow window, CancellationToken cancellationToken)
    {
        if (window.IsSpoiled(step.Table))
        {
            step.Failure = new TableChangedException();
            return;
        }

        var overlay = new KeyedOverlay(window.ChangesOf(step.Table));
        foreach (var rows in buffers.Select(overlay.Apply))
        {
            foreach (ref var record in rows.Records)
                record.IsRepair = step.Before.Keys is not null;
            await sender.SendAndReleaseAsync(step, rows, cancellationToken);
        }


        if (step.Before.Keys is not null)
            await sender.SendAndReleaseAsync(step, overlay.DeletesFor(step.Table, step.Chunks.SelectMany(chunk => chunk.Keys!), buffers), cancellationToken);
        step.Targets.RemoveAll(target => !dispatcher.Serves(target.Sink));
        sender.Credit(step);
    }

    private async Task RecoverAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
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

        var why = ErrorPolicy.IsLockConflict(step.Failure!) ? "waits for a lock that another session holds on it" : "starts again and again, since the table keeps being altered, truncated or updated in bulk";
        SetFailure(step.Source.Oid, $"Copying {step.Source} {why}.");
        foreach (var current in planner.Group(step.Targets).Where(current => current is { IsResumable: true, Before.Left: not null }))
            await reader.MeasureAsync(current, fromStart: false, cancellationToken);
        step.Targets.ForEach(target => target.RetryAt = Environment.TickCount64 + (long)ShortPause.TotalMilliseconds);
    }

    private void GiveUp(TableCopyStep step, PostgresException refusal)
    {
        // The server's text for a value that a condition chokes on may quote that value.
        var isWhere = step.Before.Where is not null && refusal.SqlState != PostgresErrorCodes.InsufficientPrivilege;
        var problem = isWhere
            ? $"The backfill of {step.Source} is abandoned: its condition failed with SQLSTATE {refusal.SqlState}. Correct --where, and ask again."
            : $"{ReadAccess.Explain(step.Source, database.Server.Role, refusal)} The copy stays due.";
        foreach (var target in step.Targets)
        {
            if (isWhere)
                backfills.Remove(target);
            else
                backfills.Restart(target, TimeSpan.FromSeconds(Math.Clamp(target.LastPause.TotalSeconds * 2, 10, 1800)));
        }

        if (FailsOnRefusal)
            throw new CdcException(CdcErrorKind.Failure, problem, refusal);
        logger.Problem(problem);
        SetFailure(step.Source.Oid, problem, isLogged: false);
    }
}
