namespace CdcService.Replication;

/// <summary>Cuts jobs into rounds of chunks.</summary>
internal sealed class ChunkPlanner(BackfillBook book, TableCatalog catalog, int workers, ChunkSizer sizer)
{
    /// <summary>More jobs than fit in any round. Looking no further keeps a round's cost the same however many wait.</summary>
    public const int MostJobs = 4 * MostChunks;

    private const int MostChunks = 64;
    private const int MostKeys = 500;

    private double _caution = 1;

    public ChunkSizer Sizer => sizer;

    /// <summary>Groups the backfills that are at the same place, the one that is furthest behind first.</summary>
    public List<Portion> Group(IEnumerable<Backfill> backfills, int most = int.MaxValue)
    {
        var portions = new List<Portion>();
        foreach (var same in backfills.GroupBy(backfill => backfill.Sent.Id).Take(most))
        {
            var last = same.MaxBy(backfill => (backfill.Sent.Clears, backfill.Sent.Left is null, backfill.Sent.Remaining()))!.Sent;
            if (book.Tables.TryGetValue(last.Table, out var source))
                portions.Add(new Portion([.. same.Where(backfill => backfill.Sent.IsAtSamePlace(last))], source, catalog.Describe(source)));
        }

        return portions;
    }

    /// <summary>Fills measured portions with chunks, and returns those that fit in one round.</summary>
    /// <param name="portions">In order of urgency.</param>
    /// <param name="others">All backfills. A portion stops where another sink of its job waits, so that they go on together.</param>
    /// <param name="chunkCost">About the weight of one chunk.</param>
    public List<Portion> Plan(IEnumerable<Portion> portions, IReadOnlyList<Backfill> others, double chunkCost)
    {
        // The budget is in full chunks. Many small tables make up one.
        var (budget, room) = ((double)workers, Math.Max(1, MostChunks / _caution));
        var round = new List<Portion>();
        foreach (var portion in portions.OrderByDescending(portion => book.Locked(() => portion.Targets.Exists(target => target.Rereads?.HasWaiting == true))))
        {
            if (budget <= 0 || room <= 0)
                break;
            AddRereads(portion);
            var remaining = portion.Before.Remaining();
            var stopAt = others.Where(other => other.Sent.Id == portion.Before.Id).Select(other => other.Sent.Remaining()).Where(left => left < remaining).DefaultIfEmpty().Max();
            var full = (long)sizer.SizeOf(portion.Source, chunkCost / _caution);
            var left = new List<Segment>(portion.Before.Left!);
            for (room -= Math.Max(1, portion.Chunks.Count); remaining > stopAt && (budget > 0 || portion.Chunks.Count == 0); room--)
            {
                var size = Math.Min(Math.Min(left[0].End - left[0].Next, remaining - stopAt), full);
                portion.Chunks.Add(new Chunk(portion.Source, portion.Table, portion.Before.Where, left[0] with { End = left[0].Next + size }, null));
                left[0] = left[0] with { Next = left[0].Next + size };
                if (left[0].Next == left[0].End)
                    left.RemoveAt(0);
                (remaining, budget) = (remaining - size, budget - Math.Max((double)size / full, 1.0 / MostChunks));
            }

            portion.After = portion.Before with { Left = [.. left] };
            round.Add(portion);
        }

        return round;
    }

    /// <summary>Tells how the last round went.</summary>
    public void Adjust(bool wasTooLarge) => _caution = wasTooLarge ? _caution * 8 : Math.Max(1, _caution / 2);

    private void AddRereads(Portion portion)
    {
        var count = (int)Math.Max(1, MostKeys / _caution);
        foreach (var target in portion.Targets)
        {
            if (book.Locked(() => target.Rereads is { HasWaiting: true } set ? (set, set.Take(count * (int)Math.Max(1, 8 / _caution))) : default) is ({ }, { }) taken)
                portion.Rereads[target] = taken;
        }

        var perChunk = portion.Source.IsPartitioned() ? Math.Min(count, PartitionTree.MostLocked) : count;
        foreach (var keys in portion.Rereads.Values.SelectMany(taken => taken.Keys.Keys).Distinct().Chunk(perChunk))
            portion.Chunks.Add(new Chunk(portion.Source, portion.Table, portion.Before.Where, null, keys));
    }
}
