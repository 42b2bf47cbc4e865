namespace CdcService.Replication;

/// <summary>
/// Copies the tables as they were at a new slot's start, before the stream begins. Whatever it cannot finish, for a
/// table that changes shape or a run that is cut short, <see cref="Backfiller"/> takes up beside the stream.
/// </summary>
internal sealed class InitialSnapshot(CopyDesk desk, BackfillBook book, string snapshot)
{
    private const double ChunkCost = 32 * 1024 * 1024;

    public async Task RunAsync(List<Backfill> backfills, CancellationToken cancellationToken)
    {
        backfills.RemoveAll(backfill => backfill.Sent.Keys is not null);
        foreach (var portion in desk.Planner.Group(backfills))
        {
            if (portion.Before.Clears)
                await desk.ClearAsync(portion, cancellationToken);
        }

        foreach (var portion in desk.Planner.Group(backfills.Where(backfill => !backfill.Sent.Clears)))
        {
            await desk.MeasureAsync(portion, fromStart: true, cancellationToken);
        }

        using var marker = new SnapshotMarker(desk);
        backfills.RemoveAll(backfill => backfill.Sent.Left is null);
        while (desk.Planner.Plan(desk.Planner.Group(backfills = [.. backfills.Intersect(book.Unsent())], ChunkPlanner.MostJobs), [], ChunkCost) is [_, ..] round)
        {
            var planned = round.SelectMany(portion => portion.Targets).ToList();
            await desk.CopyAsync(round, snapshot, (portion, _, rows) => marker.AddAsync(portion, rows, cancellationToken), cancellationToken);
            await marker.EndRoundAsync(isLast: round.TrueForAll(portion => portion.After.Left is []) && backfills.Except(planned).All(other => other.Sent.Left is []), cancellationToken);
            var copied = round.FindAll(portion => portion.Failure is null);
            copied.ForEach(desk.Credit);
            backfills = [.. backfills.Except(planned.Except(copied.SelectMany(portion => portion.Targets)))];
        }
    }
}
