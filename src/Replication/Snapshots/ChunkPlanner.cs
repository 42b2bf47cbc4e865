using CdcService.Replication.Catalog;
using CdcService.Replication.Copying;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>Cuts backfill jobs into chunks, and decides which chunks are copied together in one round.</summary>
internal sealed class ChunkPlanner(BackfillState backfillState, TableCatalog catalog, int workers, ChunkSizer sizer)
{
    /// <summary>
    /// How many jobs to consider for a round. It is more than fit in one, and looking no further keeps the cost of
    /// planning the same however many jobs wait.
    /// </summary>
    public const int MostJobs = 4 * MostChunks;

    private const int MostChunks = 64;
    private const int MostKeys = 500;

    // Chunks and rounds are made smaller by this factor. It jumps when a round did not fit in memory, and then falls back to 1.
    private double _caution = 1;

    /// <summary>How many connections copy chunks at once.</summary>
    public int Workers => workers;

    public ChunkSizer Sizer => sizer;

    /// <summary>
    /// Makes one step for each job. The step serves the sink that is furthest behind in the job, and all the others that
    /// are at the same place.
    /// </summary>
    public List<TableCopyStep> Group(IEnumerable<Backfill> backfills, int most = int.MaxValue)
    {
        var steps = new List<TableCopyStep>();
        var jobs = backfills
            .GroupBy(backfill => backfill.Sent.Id)
            .Take(most);
        foreach (var sameJob in jobs)
        {
            var furthestBehind = sameJob.MaxBy(backfill => WorkLeft(backfill.Sent))!.Sent;
            if (!backfillState.Tables.TryGetValue(furthestBehind.Table, out var source))
                continue;
            var targets = sameJob.Where(backfill => backfill.Sent.IsAtSamePlace(furthestBehind)).ToList();
            steps.Add(new TableCopyStep(targets, source, catalog.Describe(source)));
        }

        return steps;
    }

    /// <summary>Fills measured steps with chunks, and returns those that fit in one round.</summary>
    /// <param name="steps">The steps, in order of urgency.</param>
    /// <param name="others">All backfills. A step stops where another sink of its job waits, so that they go on together.</param>
    /// <param name="chunkCost">About the weight of one chunk.</param>
    public List<TableCopyStep> Plan(IEnumerable<TableCopyStep> steps, IReadOnlyList<Backfill> others, double chunkCost)
    {
        // The budget is one full chunk for each worker, and a small table takes only a fraction of one.
        // The room limits the number of chunks, however small they are.
        var budget = (double)workers;
        var room = Math.Max(1, MostChunks / _caution);
        var round = new List<TableCopyStep>();
        foreach (var step in steps.OrderByDescending(HasWaitingRereads))
        {
            if (budget <= 0 || room <= 0)
                break;
            AddRereads(step);
            var remaining = step.Before.Remaining();
            var stopAt = RemainingOfNextAhead(step, remaining, others);
            var fullSize = (long)sizer.SizeOf(step.Source, chunkCost / _caution);
            var left = new List<Segment>(step.Before.Left!);
            room -= Math.Max(1, step.Chunks.Count);
            while (remaining > stopAt && (budget > 0 || step.Chunks.Count == 0))
            {
                var restOfSegment = left[0].End - left[0].Next;
                var size = Math.Min(Math.Min(restOfSegment, remaining - stopAt), fullSize);
                var range = CutFromStart(left, size);
                step.Chunks.Add(new Chunk(step.Source, step.Table, step.Before.Where, range, Keys: null));
                remaining -= size;
                budget -= Math.Max((double)size / fullSize, 1.0 / MostChunks);
                room--;
            }

            step.After = step.Before with { Left = [.. left] };
            round.Add(step);
        }

        return round;
    }

    /// <summary>Makes the next rounds much smaller if the last did not fit in memory, and lets them grow back if it did.</summary>
    public void Adjust(bool wasTooLarge) => _caution = wasTooLarge ? _caution * 8 : Math.Max(1, _caution / 2);

    /// <summary>A sort key that is greater for a sink that is further behind in its job.</summary>
    private static (bool Clears, bool IsUnmeasured, long Remaining) WorkLeft(BackfillJob job) =>
        (job.Clears, job.Left is null, job.Remaining());

    /// <summary>The addresses that remain for the nearest sink that is ahead in the step's job, or zero if none is ahead.</summary>
    private static long RemainingOfNextAhead(TableCopyStep step, long remaining, IReadOnlyList<Backfill> others) =>
        others
            .Where(other => other.Sent.Id == step.Before.Id)
            .Select(other => other.Sent.Remaining())
            .Where(left => left < remaining)
            .DefaultIfEmpty()
            .Max();

    /// <summary>Removes a number of addresses from the start of the first segment, and returns them as a range.</summary>
    private static Segment CutFromStart(List<Segment> segments, long size)
    {
        var first = segments[0];
        var cut = first.Next + size;
        if (cut == first.End)
            segments.RemoveAt(0);
        else
            segments[0] = first with { Next = cut };
        return first with { End = cut };
    }

    private bool HasWaitingRereads(TableCopyStep step) =>
        backfillState.Locked(() => step.Targets.Exists(target => target.Rereads?.HasWaiting == true));

    /// <summary>Adds chunks for the rows that the step's sinks need to have read again by key.</summary>
    private void AddRereads(TableCopyStep step)
    {
        var count = (int)Math.Max(1, MostKeys / _caution);
        var perSink = count * (int)Math.Max(1, 8 / _caution);
        foreach (var target in step.Targets)
        {
            if (backfillState.Locked(() => TakeRereads(target, perSink)) is { } taken)
                step.Rereads[target] = taken;
        }

        // Each key may be in another partition, and one transaction may lock only so many of those.
        var perChunk = step.Source.IsPartitioned() ? Math.Min(count, PartitionTree.MostLocked) : count;
        var batches = step.Rereads.Values
            .SelectMany(taken => taken.Keys.Keys)
            .Distinct()
            .Chunk(perChunk);
        foreach (var keys in batches)
            step.Chunks.Add(new Chunk(step.Source, step.Table, step.Before.Where, Range: null, keys));

        static (RereadSet Set, Dictionary<string, Lsn> Keys)? TakeRereads(Backfill target, int most) =>
            target.Rereads is { HasWaiting: true } set ? (set, set.Take(most)) : null;
    }
}
