using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Snapshots;

/// <summary>The reading that every kind of copy shares: probing a table, measuring it, and copying its chunks in parallel.</summary>
internal sealed class ChunkReader(
    SourceDatabase database, BackfillState backfills, ChunkPlanner planner, RateLimit rate, BackfillMeter meter, Metrics metrics)
{
    private readonly ChunkCopier _copier = new(database);

    /// <summary>Checks that the table can be read. If it cannot, the error becomes the step's failure.</summary>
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

    /// <summary>
    /// Sets the ranges of row addresses to scan, one for each leaf, which is a partition or else the table itself. When a
    /// copy has begun, a leaf that was rewritten since starts again, and one that is gone is dropped.
    /// </summary>
    public async Task MeasureAsync(TableCopyStep step, bool fromStart, CancellationToken cancellationToken)
    {
        var job = step.Before;
        var leaves = step.Source.Leaves.Select(leaf => leaf.Oid);
        var started = fromStart ? null : job.Left;

        // Updates are watched from before the measuring, so that no row can move past the measured end unnoticed.
        if (step.IsResumable)
        {
            foreach (var target in step.Targets)
                backfills.Locked(() => target.Rereads ??= new RereadSet(job.Keys));
        }

        try
        {
            var partitions = step.IsResumable ? job.Partitions : null;
            var wanted = started?.Select(segment => segment.Leaf) ?? partitions ?? leaves;
            var whole = await _copier.MeasureAsync(leaves.Intersect(wanted), cancellationToken);

            // A leaf keeps its progress only under the same filenode, since a rewrite gives its rows new addresses.
            var begun = (started ?? []).ToDictionary(segment => (segment.Leaf, segment.Filenode));
            Segment[] left = [.. whole.Select(now => begun.GetValueOrDefault((now.Leaf, now.Filenode), now))];

            uint[] written = job.Keys is null ? [.. whole.Select(segment => segment.Leaf)] : [.. leaves];
            if (written.Length > 0)
                backfills.Update(() => backfills.Evidence.AddWritten([step.Source.Oid, .. written]));

            var remaining = left.Sum(segment => segment.End - segment.Next);
            var size = Math.Max(fromStart ? 0 : job.Size, remaining);

            // The size is part of the progress, which is saved for cdc status.
            backfills.Update(() => step.Targets.ForEach(target => target.Sent = job with { Left = left, Size = size }));
        }
        catch (Exception e) when (IsOfTable(e))
        {
            step.Failure = e;
        }
    }

    /// <summary>
    /// Copies a round's chunks in parallel, and passes each buffer of rows to <paramref name="take"/>. An error that
    /// concerns only one table becomes its step's <see cref="TableCopyStep.Failure"/>.
    /// </summary>
    public Task CopyAsync(
        List<TableCopyStep> round, string snapshot, Func<TableCopyStep, Chunk, ChangeBuffer, ValueTask> take,
        CancellationToken cancellationToken)
    {
        var chunks = round.SelectMany(step => step.Chunks, (step, chunk) => (Step: step, Chunk: chunk));
        var parallelism = new ParallelOptions { MaxDegreeOfParallelism = planner.Workers, CancellationToken = cancellationToken };
        return Parallel.ForEachAsync(chunks, parallelism, (work, token) => CopyChunkAsync(work.Step, work.Chunk, token));

        async ValueTask CopyChunkAsync(TableCopyStep step, Chunk chunk, CancellationToken token)
        {
            try
            {
                if (step.Failure is not null)
                    return;
                var cost = await _copier.CopyAsync(chunk, snapshot, rows => take(step, chunk, rows), token);
                planner.Sizer.Learn(chunk, cost);
                meter.Add(cost.Rows);
                metrics.Copied(chunk.Table, cost.Rows);

                // The rate limit's pause comes after the chunk's transaction, so that no lock is held during it.
                await rate.PayAsync(cost.Rows, token);
            }
            catch (Exception e) when (IsOfTable(e))
            {
                step.Failure ??= e;
            }
        }
    }

    /// <summary>Whether an error concerns one table, and not the connection.</summary>
    private static bool IsOfTable(Exception error) =>
        error is TableChangedException or ChunkTooLargeException
        || ErrorPolicy.IsLockConflict(error)
        || (error is PostgresException && !ErrorPolicy.IsTransient(error));
}
