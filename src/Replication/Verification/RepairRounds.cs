using CdcService.Replication.Requests;

namespace CdcService.Replication.Verification;

/// <summary>Repairs and compares in turn, so that a repair counts only once a comparison has shown it.</summary>
internal static class RepairRounds
{
    // A round can find more than the last did, among the rows that were in flight then.
    private const int MostRoundsWithoutProgress = 2;

    /// <summary>Returns the last comparison. It still has damages if repairing does not reduce them.</summary>
    public static async Task<SinkComparison> RunAsync(SinkComparison found, Func<List<Damage>, Task> repair, Func<Task<SinkComparison>> compare)
    {
        var fewest = found.Differences;
        for (var stalled = 0; found.Damages.Count > 0 && stalled < MostRoundsWithoutProgress;)
        {
            await repair(found.Damages);
            found = await compare();
            stalled += found.Differences < fewest ? 0 : 1;
            fewest = Math.Min(fewest, found.Differences);
        }

        return found;
    }
}
