namespace CdcService.Replication;

/// <summary>
/// Copies a table beside the running stream under one snapshot, for tables whose chunks cannot be taken under several.
/// Without a key, a truncate event goes first, so that the sink ends with each row exactly as often as the table has it.
/// </summary>
internal sealed class WholeTableCopy(SourceDatabase database, RunContext run, Dispatcher dispatcher, CopyDesk desk)
{
    private const double ChunkCost = 8 * 1024 * 1024;

    /// <summary>Returns the last portion that it tried.</summary>
    public async Task<Portion> RunAsync(Portion portion, CancellationToken cancellationToken)
    {
        var (source, table) = (portion.Source, portion.Table);
        await using var snapshot = await LiveSnapshot.TakeAsync(database, dispatcher, run, [table], cancellationToken);

        // A table that cannot be read must not be emptied in the sink.
        await desk.ProbeAsync(portion, cancellationToken);
        if (portion.Failure is not null)
            return portion;

        using var pause = await dispatcher.Gate.PauseAsync(snapshot.Mark, cancellationToken);
        if (snapshot.Window.IsSpoiled(table))
            return Failed(portion);
        snapshot.Window.StopKeeping();
        var clears = portion.Before.Clears || (table.Key.Length == 0 && portion.Before.Where is null);
        var overlay = new KeylessOverlay(snapshot.Window.ChangesOf(table));
        if (clears)
        {
            await desk.ClearAsync(portion, cancellationToken);
            await desk.SendAndReleaseAsync(portion, overlay.Added(table), cancellationToken);
        }

        // Inserts may come in any order. A delete must not overtake its row, so with updates published the stream waits.
        if (!source.PublishesUpdates)
            pause.Dispose();
        else
            run.Logger.Notice($"The stream waits while {source} is copied, since the table has no key. With a primary key it would not.");
        if (portion.Targets.Count > 0)
            await desk.MeasureAsync(portion = new Portion(portion.Targets, source, table), fromStart: true, cancellationToken);
        while (portion is { Failure: null, Targets: [{ IsSent: false }, ..] })
        {
            portion = desk.Planner.Plan([new Portion(portion.Targets, source, table)], [], ChunkCost)[0];
            await desk.CopyAsync([portion], snapshot.Name, SendAsync, cancellationToken);
            if (portion.Failure is null)
                desk.Credit(portion);
        }

        return portion;

        async ValueTask SendAsync(Portion current, Chunk chunk, ChangeBuffer rows)
        {
            using var turn = source.PublishesUpdates ? null : await dispatcher.Gate.PauseAsync(default, cancellationToken);
            if (snapshot.Window.IsSpoiled(table))
                throw new TableChangedException();
            await desk.SendAndReleaseAsync(current, overlay.Apply(rows), cancellationToken);
        }
    }

    private static Portion Failed(Portion portion)
    {
        portion.Failure = new TableChangedException();
        return portion;
    }
}
