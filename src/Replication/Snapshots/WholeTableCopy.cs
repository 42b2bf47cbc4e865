using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Copies a whole table under one snapshot, beside the running stream. It is for the tables whose chunks cannot be read
/// under several snapshots: see <see cref="TableCopyStep.IsResumable"/>. Without a key, a truncate event goes first, so
/// that the sink ends with each row exactly as often as the table has it.
/// </summary>
internal sealed class WholeTableCopy(
    SourceDatabase database, Dispatcher dispatcher, ChunkPlanner planner, ChunkReader reader, ChunkSender sender,
    RecentCommits sent, ILogger logger)
{
    private const double ChunkCost = 8 * 1024 * 1024;

    /// <summary>Returns the last step that it tried.</summary>
    public async Task<TableCopyStep> RunAsync(TableCopyStep step, CancellationToken cancellationToken)
    {
        var source = step.Source;
        var table = step.Table;
        await using var snapshot = await LiveSnapshot.TakeAsync(database, dispatcher, sent, [table], cancellationToken);

        // The probe comes before the truncate event, so that a table that cannot be read is not emptied in the sink.
        await reader.ProbeAsync(step, cancellationToken);
        if (step.Failure is not null)
            return step;

        using var pause = await dispatcher.Gate.PauseAsync(snapshot.Mark, cancellationToken);
        if (snapshot.Window.IsSpoiled(table))
            return Failed(step);
        snapshot.Window.StopKeeping();
        var clears = step.Before.Clears || (table.Key.Length == 0 && step.Before.Where is null);
        var overlay = new KeylessOverlay(snapshot.Window.ChangesOf(table));
        if (clears)
        {
            await sender.ClearAsync(step, cancellationToken);
            await sender.SendAndReleaseAsync(step, overlay.Added(table), cancellationToken);
        }

        // Inserts may reach the sink in any order, so the stream can go on when updates are not published.
        // A delete must not overtake its row, so with updates published the stream waits for the whole copy.
        if (!source.PublishesUpdates)
            pause.Dispose();
        else
            logger.Notice($"The stream waits while {source} is copied, since the table has no key. With a primary key it would not.");
        if (step.Targets.Count > 0)
        {
            step = new TableCopyStep(step.Targets, source, table);
            await reader.MeasureAsync(step, fromStart: true, cancellationToken);
        }

        while (step is { Failure: null, Targets: [{ IsSent: false }, ..] })
        {
            var next = new TableCopyStep(step.Targets, source, table);
            step = planner.Plan([next], others: [], ChunkCost)[0];
            await reader.CopyAsync([step], snapshot.Name, SendAsync, cancellationToken);
            if (step.Failure is null)
                sender.Credit(step);
        }

        return step;

        async ValueTask SendAsync(TableCopyStep current, Chunk chunk, ChangeBuffer rows)
        {
            // Rows can be placed only while the stream is paused. If it was let go above, it is paused for each buffer.
            using var turn = source.PublishesUpdates ? null : await dispatcher.Gate.PauseAsync(default, cancellationToken);
            if (snapshot.Window.IsSpoiled(table))
                throw new TableChangedException();
            await sender.SendAndReleaseAsync(current, overlay.Apply(rows), cancellationToken);
        }
    }

    private static TableCopyStep Failed(TableCopyStep step)
    {
        step.Failure = new TableChangedException();
        return step;
    }
}
