using CdcService.Replication.Catalog;
using CdcService.Replication.Copying;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>Cuts jobs into rounds of chunks.</summary>
internal sealed class ChunkPlanner(BackfillState backfillState, TableCatalog catalog, int workers, ChunkSizer sizer)
{
    /// <summary>More jobs than fit in any round. Looking no further keeps a round's cost the same however many wait.</summary>
    public const int MostJobs = 4 * MostChunks;

    private const int MostChunks = 64;
    private const int MostKeys = 500;

    private double _caution = 1;

    /// <summary>How many connections copy chunks at once.</summary>
    public int Workers => workers;

    public ChunkSizer Sizer => sizer;

    /// <summary>Groups the backfills that are at the same place, the one that is furthest behind first.</summary>
    public List<TableCopyStep> Group(IEnumerable<Backfill> backfills, int most = int.MaxValue)
    {
        var steps = new List<TableCopyStep>();
        foreach (var same in backfills.GroupBy(backfill => backfill.Sent.Id).Take(most))
        {
            var last = same.MaxBy(backfill => (backfill.Sent.Clears, backfill.Sent.Left is null, backfill.Sent.Remaining()))!.Sent;
            if (backfillState.Tables.TryGetValue(last.Table, out var source))
                steps.Add(new TableCopyStep([.. same.Where(backfill => backfill.Sent.IsAtSamePlace(last))], source, catalog.Describe(source)));
        }

        return steps;
    }

    /// <summary>Fills measured steps with chunks, and returns those that fit in one round.</summary>
    /// <param name="steps">In order of urgency.</param>
    /// <param name="others">All backfills. A step stops where another sink of its job waits, so that they go on together.</param>
    /// <param name="chunkCost">About the weight of one chunk.</param>
    public List<TableCopyStep> Plan(IEnumerable<TableCopyStep> steps, IReadOnlyList<Backfill> others, double chunkCost)
    {
        // The budget is in full chunks. Many small tables make up one.
        var (budget, room) = ((double)workers, Math.Max(1, MostChunks / _caution));
        var round = new List<TableCopyStep>();
        foreach (var step in steps.OrderByDescending(step => backfillState.Locked(() => step.Targets.Exists(target => target.Rereads?.HasWaiting == true))))
        {
            if (budget <= 0 || room <= 0)
                break;
            AddRereads(step);
            var remaining = step.Before.Remaining();
            var stopAt = others.Where(other => other.Sent.Id == step.Before.Id).Select(other => other.Sent.Remaining()).Where(left => left < remaining).DefaultIfEmpty().Max();
            var full = (long)sizer.SizeOf(step.Source, chunkCost / _caution);
            var left = new List<Segment>(step.Before.Left!);
            for (room -= Math.Max(1, step.Chunks.Count); remaining > stopAt && (budget > 0 || step.Chunks.Count == 0); room--)
            {
                var size = Math.Min(Math.Min(left[0].End - left[0].Next, remaining - stopAt), full);
                step.Chunks.Add(new Chunk(step.Source, step.Table, step.Before.Where, left[0] with { End = left[0].Next + size }, null));
                left[0] = left[0] with { Next = left[0].Next + size };
                if (left[0].Next == left[0].End)
                    left.RemoveAt(0);
                (remaining, budget) = (remaining - size, budget - Math.Max((double)size / full, 1.0 / MostChunks));
            }

            step.After = step.Before with { Left = [.. left] };
            round.Add(step);
        }

        return round;
    }

    /// <summary>Tells how the last round went.</summary>
    public void Adjust(bool wasTooLarge) => _caution = wasTooLarge ? _caution * 8 : Math.Max(1, _caution / 2);

    private void AddRereads(TableCopyStep step)
    {
        var count = (int)Math.Max(1, MostKeys / _caution);
        foreach (var target in step.Targets)
        {
            if (backfillState.Locked(() => target.Rereads is { HasWaiting: true } set ? (set, set.Take(count * (int)Math.Max(1, 8 / _caution))) : default) is ({ }, { }) taken)
                step.Rereads[target] = taken;
        }

        var perChunk = step.Source.IsPartitioned() ? Math.Min(count, PartitionTree.MostLocked) : count;
        foreach (var keys in step.Rereads.Values.SelectMany(taken => taken.Keys.Keys).Distinct().Chunk(perChunk))
            step.Chunks.Add(new Chunk(step.Source, step.Table, step.Before.Where, null, keys));
    }
}
