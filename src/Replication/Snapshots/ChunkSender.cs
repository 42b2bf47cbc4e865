using Npgsql;

namespace CdcService.Replication;

/// <summary>The steps that every kind of copy shares: measuring, reading in parallel, handing rows to sinks, and crediting their progress.</summary>
internal sealed class ChunkSender(SourceDatabase database, RunContext run, Dispatcher dispatcher)
{
    private readonly ChunkCopier _copier = new(database);

    public ChunkPlanner Planner { get; } = new(run.Checkpointer.Backfills, run.Checkpointer.Catalog, run.Options.Source.SnapshotWorkers, new ChunkSizer(run.Options.Source.SnapshotRowsPerSecond));

    private BackfillState Backfills => run.Checkpointer.Backfills;

    public async Task ProbeAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
        try
        {
            await ReadAccess.ProbeAsync(database, step.Source, step.Before.Where, cancellationToken);
        }
        catch (Exception e) when (IsOfTable(e))
        {
            step.Failure = e;
        }
    }

    /// <summary>Sets the ranges to scan. A leaf that was rewritten starts again, and one that is gone is dropped.</summary>
    public async Task MeasureAsync(TableCopyStep step, bool fromStart, CancellationToken cancellationToken)
    {
        var (job, leaves) = (step.Before, step.Source.Leaves.Select(leaf => leaf.Oid));
        var started = fromStart ? null : job.Left;

        // Rows are followed from before the measuring, so that none can move past the measured end unseen.
        if (step.IsResumable)
            step.Targets.ForEach(target => Backfills.Locked(() => target.Rereads ??= new RereadSet(job.Keys)));
        try
        {
            var only = started?.Select(segment => segment.Leaf) ?? (step.IsResumable ? job.Partitions : null);
            var whole = await _copier.MeasureAsync(leaves.Intersect(only ?? leaves), cancellationToken);
            var begun = (started ?? []).ToDictionary(segment => (segment.Leaf, segment.Filenode));
            Segment[] left = [.. whole.Select(now => begun.GetValueOrDefault((now.Leaf, now.Filenode), now))];
            uint[] written = job.Keys is null ? [.. whole.Select(segment => segment.Leaf)] : [.. leaves];
            if (written.Length > 0)
                Backfills.Update(() => Backfills.Evidence.AddWritten([step.Source.Oid, .. written]));
            step.Targets.ForEach(target => target.Sent = job with { Left = left, Size = Math.Max(fromStart ? 0 : job.Size, left.Sum(segment => segment.End - segment.Next)) });
        }
        catch (Exception e) when (IsOfTable(e))
        {
            step.Failure = e;
        }
    }

    /// <summary>Copies a round's chunks. A table's own error becomes its step's <see cref="TableCopyStep.Failure"/>.</summary>
    public Task CopyAsync(List<TableCopyStep> round, string snapshot, Func<TableCopyStep, Chunk, ChangeBuffer, ValueTask> take, CancellationToken cancellationToken) =>
        Parallel.ForEachAsync(
            round.SelectMany(step => step.Chunks, (step, chunk) => (TableCopyStep: step, Chunk: chunk)),
            new ParallelOptions { MaxDegreeOfParallelism = run.Options.Source.SnapshotWorkers, CancellationToken = cancellationToken },
            async (work, token) =>
            {
                try
                {
                    if (work.TableCopyStep.Failure is not null)
                        return;
                    var cost = await _copier.CopyAsync(work.Chunk, snapshot, rows => take(work.TableCopyStep, work.Chunk, rows), token);
                    Planner.Sizer.Learn(work.Chunk, cost);
                    run.Meter.Add(cost.Rows);
                    run.Monitor.Metrics.Copied(work.Chunk.Table, cost.Rows);

                    // The pause comes after the chunk's transaction, so that it holds no lock.
                    await run.Rate.PayAsync(cost.Rows, token);
                }
                catch (Exception e) when (IsOfTable(e))
                {
                    work.TableCopyStep.Failure ??= e;
                }
            });

    /// <summary>The stream must be paused, or not yet started.</summary>
    public async ValueTask SendAsync(TableCopyStep step, ChangeBuffer rows, CancellationToken cancellationToken)
    {
        List<string> sinks;
        lock (step)
            sinks = step.Targets.ConvertAll(target => target.Sink);
        var served = await dispatcher.PlaceAsync(rows, sinks, cancellationToken);
        lock (step)
            step.Targets.RemoveAll(target => !served.Contains(target.Sink));
    }

    public async ValueTask SendAndReleaseAsync(TableCopyStep step, ChangeBuffer rows, CancellationToken cancellationToken)
    {
        try
        {
            await SendAsync(step, rows, cancellationToken);
        }
        finally
        {
            rows.Release();
        }
    }

    /// <summary>Sends the truncate event that a job asks for, or that a table without a key needs for its rows not to count twice.</summary>
    public async Task ClearAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
        foreach (var sink in run.Options.Sinks.Where(sink => step.Targets.Exists(target => target.Sink == sink.Name)))
        {
            if (sink.Rules.Skips(Operation.Truncate, step.Table) || sink.Rules.Skips(Operation.Read, step.Table))
                run.Warnings.Once($"The sink \"{sink.Name}\" skips truncates or reads, so it is not cleared of {step.Source}, and may keep stale rows.");
        }

        var truncate = new ChangeBuffer();
        truncate.Add(new ChangeRecord(Operation.Truncate, step.Table, default));
        await SendAndReleaseAsync(step, truncate, cancellationToken);
        step.After = step.Before with { Clears = false, Left = null };
        Credit(step);
    }

    /// <summary>Moves the targets' jobs on to <see cref="TableCopyStep.After"/>: at once for planning, and in the state when the sink has acknowledged the rows.</summary>
    public void Credit(TableCopyStep step)
    {
        var after = step.After;
        run.Meter.Passed(step.Chunks.Sum(chunk => chunk.Range?.End - chunk.Range?.Next ?? 0));
        foreach (var target in step.Targets)
        {
            step.Rereads.Remove(target, out var reread);
            var isLast = Backfills.Locked(() =>
            {
                (target.Sent, target.IsScanned) = (after, after.Left is []);
                return target.IsSent = target.IsScanned && target.Rereads?.HasWaiting != true;
            });
            run.Sinks.AfterAcknowledgement(target.Sink, () => Backfills.Update(() =>
            {
                // A copy that cannot be resumed starts from nothing after a restart.
                if (step.IsResumable)
                    target.Acknowledged = after;
                reread.Set?.Settle(reread.Keys, wereDelivered: true);
                if (isLast)
                    Backfills.Remove(target);
            }));
        }
    }

    /// <summary>Gives back the keys of the sinks that got no credit.</summary>
    public void Close(TableCopyStep step) => Backfills.Locked(() =>
    {
        foreach (var (set, keys) in step.Rereads.Values)
            set.Settle(keys, wereDelivered: false);
        return step;
    });

    /// <summary>Whether an error concerns one table, and not the connection.</summary>
    private static bool IsOfTable(Exception error) =>
        error is TableChangedException or ChunkTooLargeException || ErrorPolicy.IsLockConflict(error) || (error is PostgresException && !ErrorPolicy.IsTransient(error));
}

/// <summary>A round's rows would not fit in memory.</summary>
internal sealed class ChunkTooLargeException : Exception;
