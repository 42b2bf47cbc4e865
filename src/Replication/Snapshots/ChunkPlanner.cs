namespace CdcService.Replication;

/// <summary>Cuts jobs into chunks of about equal cost, which it learns for each table as it goes.</summary>
internal sealed class ChunkPlanner(BackfillBook book, TableCatalog catalog, int workers)
{
    private const int MostChunks = 64;
    private const int MostKeys = 500;
    private const long LargestChunk = 32768L * Segment.AddressesPerPage;

    // A slow chunk counts as a heavy one, so that a rate limit or a costly condition does not make transactions long.
    private const double CostPerSecond = 4 * 1024 * 1024;

    // Pessimistic, since the first chunk of a table may be full of large values.
    private const double FirstCostPerAddress = 256.0 * 1024 / Segment.AddressesPerPage;

    private readonly Dictionary<uint, double> _costPerAddress = [];
    private double _caution = 1;

    /// <summary>Groups the backfills that are at the same place, the one that is furthest behind first.</summary>
    public List<Portion> Group(IEnumerable<Backfill> backfills)
    {
        var portions = new List<Portion>();
        foreach (var same in backfills.GroupBy(backfill => backfill.Sent.Id))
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
        chunkCost /= _caution;
        var (budget, room) = (chunkCost * workers, Math.Max(1, MostChunks / _caution));
        var round = new List<Portion>();
        foreach (var portion in portions.OrderByDescending(portion => book.Locked(() => portion.Targets.Exists(target => target.Rereads?.HasWaiting == true))))
        {
            if (budget <= 0 || room <= 0)
                break;
            AddRereads(portion);
            var remaining = portion.Before.Remaining();
            var stopAt = others.Where(other => other.Sent.Id == portion.Before.Id).Select(other => other.Sent.Remaining()).Where(left => left < remaining).DefaultIfEmpty().Max();
            var cost = _costPerAddress.GetValueOrDefault(portion.Source.Oid, FirstCostPerAddress);
            var left = new List<Segment>(portion.Before.Left!);
            for (room -= Math.Max(1, portion.Chunks.Count); remaining > stopAt && (budget > 0 || portion.Chunks.Count == 0); room--)
            {
                var size = Math.Min(Math.Min(left[0].End - left[0].Next, remaining - stopAt), (long)Math.Clamp(chunkCost / cost, 1, LargestChunk));
                portion.Chunks.Add(new Chunk(portion.Source, portion.Table, portion.Before.Where, left[0] with { End = left[0].Next + size }, null));
                left[0] = left[0] with { Next = left[0].Next + size };
                if (left[0].Next == left[0].End)
                    left.RemoveAt(0);
                (remaining, budget) = (remaining - size, budget - Math.Max(size * cost * 1.01, chunkCost / MostChunks));
            }

            portion.After = portion.Before with { Left = [.. left] };
            round.Add(portion);
        }

        return round;
    }

    public void Learn(Chunk chunk, long weight, TimeSpan elapsed)
    {
        if (chunk.Range is not { } range || range.End == range.Next)
            return;
        lock (_costPerAddress)
        {
            // Pages that held nothing say little about the next, so chunks grow by steps.
            var before = _costPerAddress.GetValueOrDefault(chunk.Source.Oid, FirstCostPerAddress);
            _costPerAddress[chunk.Source.Oid] = Math.Max(Math.Max(weight, elapsed.TotalSeconds * CostPerSecond) / (range.End - range.Next), before / 3);
        }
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

        foreach (var keys in portion.Rereads.Values.SelectMany(taken => taken.Keys.Keys).Distinct().Chunk(count))
            portion.Chunks.Add(new Chunk(portion.Source, portion.Table, portion.Before.Where, null, keys));
    }
}
