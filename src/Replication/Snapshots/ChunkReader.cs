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
            step.Targets.ForEach(target => backfills.Locked(() => target.Rereads ??= new RereadSet(job.Keys)));
        try
        {
            var only = started?.Select(segment => segment.Leaf) ?? (step.IsResumable ? job.Partitions : null);
            var whole = await _copier.MeasureAsync(leaves.Intersect(only ?? leaves), cancellationToken);
            var begun = (started ?? []).ToDictionary(segment => (segment.Leaf, segment.Filenode));
            Segment[] left = [.. whole.Select(now => begun.GetValueOrDefault((now.Leaf, now.Filenode), now))];
            uint[] written = job.Keys is null ? [.. whole.Select(segment => segment.Leaf)] : [.. leaves];
            if (written.Length > 0)
                backfills.Update(() => backfills.Evidence.AddWritten([step.Source.Oid, .. written]));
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
            round.SelectMany(step => step.Chunks, (step, chunk) => (Step: step, Chunk: chunk)),
            new ParallelOptions { MaxDegreeOfParallelism = planner.Workers, CancellationToken = cancellationToken },
            async (work, token) =>
            {
                try
                {
                    if (work.Step.Failure is not null)
                        return;
                    var cost = await _copier.CopyAsync(work.Chunk, snapshot, rows => take(work.Step, work.Chunk, rows), token);
                    planner.Sizer.Learn(work.Chunk, cost);
                    meter.Add(cost.Rows);
                    metrics.Copied(work.Chunk.Table, cost.Rows);

                    // The pause comes after the chunk's transaction, so that it holds no lock.
                    await rate.PayAsync(cost.Rows, token);
                }
                catch (Exception e) when (IsOfTable(e))
                {
                    work.Step.Failure ??= e;
                }
            });

    /// <summary>Whether an error concerns one table, and not the connection.</summary>
    private static bool IsOfTable(Exception error) =>
        error is TableChangedException or ChunkTooLargeException || ErrorPolicy.IsLockConflict(error) || (error is PostgresException && !ErrorPolicy.IsTransient(error));
}
