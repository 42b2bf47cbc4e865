using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Copies the tables as they were at a new slot's start, before the stream begins. If a table changes shape or the run is
/// cut short, <see cref="Backfiller"/> copies the rest beside the stream.
/// </summary>
internal sealed class InitialSnapshot(BackfillState backfillState, ChunkPlanner planner, ChunkReader reader, ChunkSender sender)
{
    private const double ChunkCost = 32 * 1024 * 1024;

    public async Task RunAsync(List<Backfill> backfills, string snapshot, CancellationToken cancellationToken)
    {
        // Repairs of single rows are left to the backfiller.
        backfills.RemoveAll(backfill => backfill.Sent.Keys is not null);
        foreach (var step in planner.Group(backfills))
        {
            if (step.Before.Clears)
                await sender.ClearAsync(step, cancellationToken);
        }

        var toMeasure = backfills.Where(backfill => !backfill.Sent.Clears);
        foreach (var step in planner.Group(toMeasure))
            await reader.MeasureAsync(step, fromStart: true, cancellationToken);

        using var marker = new SnapshotMarker(sender);
        backfills.RemoveAll(backfill => backfill.Sent.Left is null);
        while (true)
        {
            backfills = [.. backfills.Intersect(backfillState.Unsent())];
            var steps = planner.Group(backfills, ChunkPlanner.MostJobs);
            var round = planner.Plan(steps, others: [], ChunkCost);
            if (round.Count == 0)
                return;

            var planned = round.SelectMany(step => step.Targets).ToList();
            await reader.CopyAsync(round, snapshot, (step, _, rows) => marker.AddAsync(step, rows, cancellationToken), cancellationToken);
            var isLast = round.TrueForAll(step => step.After.Left is [])
                && backfills.Except(planned).All(other => other.Sent.Left is []);
            await marker.EndRoundAsync(isLast, cancellationToken);
            var copied = round.FindAll(step => step.Failure is null);
            copied.ForEach(sender.Credit);

            // A backfill whose table failed, or whose sink missed some rows, is left to the backfiller.
            var credited = copied.SelectMany(step => step.Targets);
            var missed = planned.Except(credited);
            backfills = [.. backfills.Except(missed)];
        }
    }
}
