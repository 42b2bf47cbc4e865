using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Copies the tables as they were at a new slot's start, before the stream begins. Whatever it cannot finish, for a
/// table that changes shape or a run that is cut short, <see cref="Backfiller"/> takes up beside the stream.
/// </summary>
internal sealed class InitialSnapshot(BackfillState backfillState, ChunkPlanner planner, ChunkReader reader, ChunkSender sender)
{
    private const double ChunkCost = 32 * 1024 * 1024;

    public async Task RunAsync(List<Backfill> backfills, string snapshot, CancellationToken cancellationToken)
    {
        backfills.RemoveAll(backfill => backfill.Sent.Keys is not null);
        foreach (var step in planner.Group(backfills))
        {
            if (step.Before.Clears)
                await sender.ClearAsync(step, cancellationToken);
        }

        foreach (var step in planner.Group(backfills.Where(backfill => !backfill.Sent.Clears)))
        {
            await reader.MeasureAsync(step, fromStart: true, cancellationToken);
        }

        using var marker = new SnapshotMarker(sender);
        backfills.RemoveAll(backfill => backfill.Sent.Left is null);
        while (planner.Plan(planner.Group(backfills = [.. backfills.Intersect(backfillState.Unsent())], ChunkPlanner.MostJobs), [], ChunkCost) is [_, ..] round)
        {
            var planned = round.SelectMany(step => step.Targets).ToList();
            await reader.CopyAsync(round, snapshot, (step, _, rows) => marker.AddAsync(step, rows, cancellationToken), cancellationToken);
            await marker.EndRoundAsync(isLast: round.TrueForAll(step => step.After.Left is []) && backfills.Except(planned).All(other => other.Sent.Left is []), cancellationToken);
            var copied = round.FindAll(step => step.Failure is null);
            copied.ForEach(sender.Credit);
            backfills = [.. backfills.Except(planned.Except(copied.SelectMany(step => step.Targets)))];
        }
    }
}
