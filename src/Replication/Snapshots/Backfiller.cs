using Npgsql;

namespace CdcService.Replication;

/// <summary>
/// Copies tables beside the running stream, a round at a time. A round's chunks are read under one short snapshot, wait
/// until the stream has sent all that the snapshot shows, are brought up to date, and enter the stream there.
/// </summary>
internal sealed class Backfiller(SourceDatabase database, RunContext run, Dispatcher dispatcher, TableTracker tracker, CopyDesk desk)
{
    private const double ChunkCost = 4 * 1024 * 1024;
    private static readonly TimeSpan ShortPause = TimeSpan.FromMilliseconds(500);

    private readonly HashSet<uint> _failing = [];

    private BackfillBook Book => run.Checkpointer.Book;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            var planned = Book.Planned.Next;
            var unsent = Book.Unsent();
            var ready = unsent.FindAll(backfill => backfill.RetryAt <= Environment.TickCount64 && dispatcher.Serves(backfill.Sink));
            await LeaveOutBlockedAsync(ready, cancellationToken);
            ForgetFailures(unsent);
            if (desk.Planner.Group(ready, ChunkPlanner.MostJobs) is not [_, ..] portions)
            {
                await planned.WaitAsync(unsent.Count > 0 ? ShortPause : Timeout.InfiniteTimeSpan, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancellationToken.ThrowIfCancellationRequested();
                continue;
            }

            var tried = await StepAsync(portions, ready, cancellationToken);
            foreach (var portion in tried)
            {
                if (portion.Failure is null)
                    SetFailure(portion.Source.Oid, null);
                else
                    await RecoverAsync(portion, cancellationToken);
            }
        }
    }

    /// <summary>Takes out the backfills whose tables have a writer that they must wait for.</summary>
    private async Task LeaveOutBlockedAsync(List<Backfill> ready, CancellationToken cancellationToken)
    {
        foreach (var backfill in ready.Where(backfill => !backfill.KnowsWriters && backfill.Sent is { Left: null, Keys: null }))
        {
            if (Book.Tables.GetValueOrDefault(backfill.Sent.Table) is { Leaves.Length: > PartitionTree.MostLocked } table)
                await run.Writers.FindWritersOfAsync(database, table, cancellationToken);
            backfill.KnowsWriters = true;
        }

        string? firstWait = null;
        if (!run.Writers.IsEmpty)
        {
            run.Writers.Forget(await Visibility.NowAsync(database, cancellationToken));
            ready.RemoveAll(backfill => Book.Tables.GetValueOrDefault(backfill.Sent.Table) is { } table && run.Writers.WaitOf(table) is { } wait && (firstWait ??= wait) is not null);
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

    /// <summary>Does the most urgent kind of step, and returns the portions that it tried.</summary>
    private async Task<List<Portion>> StepAsync(List<Portion> portions, List<Backfill> ready, CancellationToken cancellationToken)
    {
        var resumable = portions.FindAll(portion => portion.IsResumable);
        if (resumable.FindAll(portion => portion.Before.Clears) is [_, ..] stale)
        {
            // The truncate must come after every change of the table that used to have the name.
            using var pause = await PauseAtAsync(await database.MarkAsync(cancellationToken), cancellationToken);
            foreach (var portion in stale)
                await desk.ClearAsync(portion, cancellationToken);
            return stale;
        }

        if (resumable.FindAll(portion => portion.Before.Left is null) is [_, ..] unmeasured)
        {
            foreach (var portion in unmeasured)
            {
                // A partition that cannot be read is found before the others are copied in vain.
                await desk.ProbeAsync(portion, cancellationToken);
                if (portion.Failure is null)
                    await desk.MeasureAsync(portion, fromStart: true, cancellationToken);
            }

            return unmeasured;
        }

        if (resumable.Count == 0)
            return [await new WholeTableCopy(database, run, dispatcher, desk).RunAsync(portions[0], cancellationToken)];

        var round = desk.Planner.Plan(resumable, ready, ChunkCost);
        try
        {
            await RunRoundAsync(round, cancellationToken);
            return round;
        }
        finally
        {
            round.ForEach(desk.Close);
        }
    }

    private async Task RunRoundAsync(List<Portion> round, CancellationToken cancellationToken)
    {
        await using var snapshot = await LiveSnapshot.TakeAsync(database, dispatcher, run, round.Select(portion => portion.Table), cancellationToken);
        var held = new List<(Portion Portion, ChangeBuffer Rows)>();
        var room = (long)(4 * ChunkCost * run.Options.Source.SnapshotWorkers);
        try
        {
            await desk.CopyAsync(round, snapshot.Name, (portion, chunk, rows) =>
            {
                if (Interlocked.Add(ref room, -rows.Weight) < 0 && !chunk.IsOneRow)
                    throw new ChunkTooLargeException();
                rows.Retain();
                lock (held)
                    held.Add((portion, rows));
                return default;
            }, cancellationToken);
            await snapshot.ReleaseAsync(cancellationToken);
            desk.Planner.Adjust(wasTooLarge: room < 0);

            using var pause = await PauseAtAsync(snapshot.Mark, cancellationToken);
            foreach (var portion in round.Where(portion => portion.Failure is null))
                await PlaceAsync(portion, held.Where(rows => rows.Portion == portion).Select(rows => rows.Rows), snapshot.Window, cancellationToken);
        }
        finally
        {
            held.ForEach(rows => rows.Rows.Release());
        }
    }

    private async Task PlaceAsync(Portion portion, IEnumerable<ChangeBuffer> buffers, ChangeWindow window, CancellationToken cancellationToken)
    {
        if (window.IsSpoiled(portion.Table))
        {
            portion.Failure = new TableChangedException();
            return;
        }

        var overlay = new KeyedOverlay(window.ChangesOf(portion.Table));
        foreach (var rows in buffers.Select(overlay.Apply))
        {
            foreach (ref var record in rows.Records)
                record.IsMending = portion.Before.Keys is not null;
            await desk.SendAndReleaseAsync(portion, rows, cancellationToken);
        }


        if (portion.Before.Keys is not null)
            await desk.SendAndReleaseAsync(portion, overlay.DeletesFor(portion.Table, portion.Chunks.SelectMany(chunk => chunk.Keys!), buffers), cancellationToken);
        portion.Targets.RemoveAll(target => !dispatcher.Serves(target.Sink));
        desk.Credit(portion);
    }

    private async Task RecoverAsync(Portion portion, CancellationToken cancellationToken)
    {
        if (portion.Failure is ChunkTooLargeException)
            return;

        // An error from the server may only mean that the table changed under the query.
        await tracker.LookAsync(cancellationToken);
        var isSameTable = Book.Tables.GetValueOrDefault(portion.Source.Oid)?.Fingerprint == portion.Source.Fingerprint;
        if (portion.Failure is PostgresException refusal && isSameTable && !ErrorPolicy.IsLockConflict(refusal))
        {
            GiveUp(portion, refusal);
            return;
        }

        var why = ErrorPolicy.IsLockConflict(portion.Failure!) ? "waits for a lock that another session holds on it" : "starts again and again, since the table keeps being altered, truncated or updated in bulk";
        SetFailure(portion.Source.Oid, $"Copying {portion.Source} {why}.");
        foreach (var current in desk.Planner.Group(portion.Targets).Where(current => current is { IsResumable: true, Before.Left: not null }))
            await desk.MeasureAsync(current, fromStart: false, cancellationToken);
        portion.Targets.ForEach(target => target.RetryAt = Environment.TickCount64 + (long)ShortPause.TotalMilliseconds);
    }

    private void GiveUp(Portion portion, PostgresException refusal)
    {
        // The server's text for a value that a condition chokes on may quote that value.
        var isWhere = portion.Before.Where is not null && refusal.SqlState != PostgresErrorCodes.InsufficientPrivilege;
        var problem = isWhere
            ? $"The backfill of {portion.Source} is abandoned: its condition failed with SQLSTATE {refusal.SqlState}. Correct --where, and ask again."
            : $"{ReadAccess.Explain(portion.Source, database.Server.Role, refusal)} The copy stays due.";
        foreach (var target in portion.Targets)
        {
            if (isWhere)
                Book.Remove(target);
            else
                Book.Restart(target, TimeSpan.FromSeconds(Math.Clamp(target.LastPause.TotalSeconds * 2, 10, 1800)));
        }

        if (run.UntilCaughtUp)
            throw new CdcException(CdcErrorKind.Failure, problem, refusal);
        run.Logger.Problem(problem);
        SetFailure(portion.Source.Oid, problem, isLogged: false);
    }
}
