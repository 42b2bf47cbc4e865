using CdcService.Replication.Requests;

namespace CdcService.Replication.Verification;

/// <summary>Repairs and compares in turn, so that a repair counts only once a comparison has confirmed it.</summary>
internal static class RepairRounds
{
    // One round without progress is tolerated, since it can find differences in rows that were in flight in the round before.
    private const int MostRoundsWithoutProgress = 2;

    /// <summary>Returns the last comparison. It still has damages if repairing does not reduce them.</summary>
    public static async Task<SinkComparison> RunAsync(
        SinkComparison found, Func<List<Damage>, Task> repair, Func<Task<SinkComparison>> compare)
    {
        var fewest = found.Differences;
        var stalled = 0;
        while (found.Damages.Count > 0 && stalled < MostRoundsWithoutProgress)
        {
            await repair(found.Damages);
            found = await compare();
            if (found.Differences >= fewest)
                stalled++;
            fewest = Math.Min(fewest, found.Differences);
        }

        return found;
    }
}
