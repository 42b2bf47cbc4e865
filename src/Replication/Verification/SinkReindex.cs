using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Verification;

/// <summary>
/// Takes one sink's <see cref="ReindexJob"/> through its stages, beside the stream: copy, verify, swap, and remove the old
/// index. The sink writes both indexes all the while, so a job that is stuck harms no search.
/// </summary>
internal sealed class SinkReindex(
    SinkRegistration sink, PipelineState state, Checkpointer checkpointer, SinkSet sinks, SinkResync resync, ILogger logger)
{
    private const int MostTries = 3;
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);

    // A search that began just before the swap may still be reading the old index.
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(2);

    // Each try scans the source, so a job that is stuck is tried less and less often.
    private readonly Backoff _pauses = new(TimeSpan.FromMinutes(1), TimeSpan.FromHours(1));
    private int _failures;

    private BackfillState Backfills => state.Backfills;

    private ReindexJobs Jobs => Backfills.Reindexes;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await Backfills.Planned.WaitUntilAsync(() => Jobs.Of(sink.Name) is not null, cancellationToken);
            if (Jobs.Of(sink.Name) is { } job && sinks.IsWorking(sink.Name))
                await TryAsync(job, cancellationToken);
            await Task.Delay(Tick, cancellationToken);
        }
    }

    /// <summary>Plans the copy of everything that the sink takes. The caller holds the backfill state's lock.</summary>
    private void PlanCopy()
    {
        foreach (var table in Backfills.Tables.Values.Where(table => sink.Takes(table, state.Catalog)))
            Backfills.Add([sink.Name], table.Oid, clears: false);
        foreach (var plan in state.Documents.Plans.Where(plan => sink.ListsDocument(plan.Name)))
            Backfills.Documents.Add(sink.Name, plan.Name, new DocumentJob());
    }

    /// <summary>Whether the sink has acknowledged the whole copy, and has no other work that would disturb a comparison.</summary>
    private bool IsCopyFinished() => !Backfills.HasCopiesFor(sink.Name) && Backfills.ResyncOf(sink.Name) is null;

    /// <summary>The tables whose new indexes become live: those that were compared, without any that only the sink has.</summary>
    private static List<Table> TablesToSwap(SinkComparison found) =>
        [.. found.Tables.Where(table => table.Source is not null || table.Document is not null).Select(table => table.Table)];

    private async Task TryAsync(ReindexJob job, CancellationToken cancellationToken)
    {
        try
        {
            await StepAsync(job, cancellationToken);
        }
        catch (VerifyingOverException)
        {
            // The job has been swapped, cancelled or replaced. The next step finds out which.
        }
        catch (Exception e) when (!cancellationToken.IsCancellationRequested && e is not (GapException or LeaseLostException))
        {
            var problem = $"{e.Message.TrimEnd('.')}.";
            _failures++;
            if (_failures < MostTries && e is not (SinkException or CdcException))
                logger.Notice($"The reindex of the sink \"{sink.Name}\" is tried again. {problem}");
            else
                await PauseAsync(job, problem, cancellationToken);
        }
    }

    private async Task StepAsync(ReindexJob job, CancellationToken cancellationToken)
    {
        if (sinks.ReindexingOf(sink.Name) is not { } open)
        {
            // The sink's name has been given to a sink of another type.
            if (sink.NewIndexReader is null)
                Jobs.Remove(sink.Name);
        }
        else if (job.Stage == ReindexStage.Begun)
        {
            logger.Reindex(sink.Name, $"filling a new index. {job.Cause}");
            _failures = 0;
            _pauses.Reset();
            Backfills.Update(() =>
            {
                PlanCopy();
                Jobs.Advance(sink.Name, job.Id, ReindexStage.Copying);
            });
        }
        else if (job.Stage == ReindexStage.Swapped)
        {
            await RemoveOldIndexAsync(job, open, cancellationToken);
        }
        else if (IsCopyFinished())
        {
            Jobs.Advance(sink.Name, job.Id, ReindexStage.Verifying);
            await TaskGroup.RunAsync(
                token => VerifyAndSwapAsync(job, open, token),
                [token => ThrowOnceOverAsync(job, token)],
                cancellationToken);
        }
    }

    /// <summary>Ends the comparison of a new index that has been given up. It would find every row missing, and send them all.</summary>
    private async Task ThrowOnceOverAsync(ReindexJob job, CancellationToken cancellationToken)
    {
        await Backfills.Planned.WaitUntilAsync(() => !Jobs.IsVerifying(sink.Name, job.Id), cancellationToken);
        throw new VerifyingOverException();
    }

    /// <summary>
    /// Only the sink that was open when the comparison began may swap. One that was opened later could not tell whether the
    /// new index is still the one that was compared.
    /// </summary>
    private async Task VerifyAndSwapAsync(ReindexJob job, ReindexingSink open, CancellationToken cancellationToken)
    {
        if (Reindexing.WhyRefused(state, sink) is { } refusal)
            throw new CdcException(CdcErrorKind.Configuration, refusal);
        logger.Reindex(sink.Name, "comparing the new index with the source");
        var found = await resync.CompareAndRepairAsync(sink, sink.NewIndexReader!(job.Id), cancellationToken);
        if (found is null)
            return;
        RequireEqual(found);

        // The rows that were in flight were not compared, so the new index must have their changes before it is searched.
        while (checkpointer.AcknowledgedBy(sink.Name).Resume < found.End)
            await Task.Delay(Tick, cancellationToken);
        await open.SwapAsync(job, TablesToSwap(found), cancellationToken);
    }

    private async Task RemoveOldIndexAsync(ReindexJob job, ReindexingSink open, CancellationToken cancellationToken)
    {
        // The sink may forget the swap when it removes the old index, so the state must know of it first.
        await checkpointer.SaveAsync();
        logger.Reindex(sink.Name, "the new index is live");
        await Task.Delay(Grace, cancellationToken);
        await open.EndAsync(job, cancellationToken);
        Jobs.Advance(sink.Name, job.Id, ReindexStage.Done);
    }

    private void RequireEqual(SinkComparison found)
    {
        if (found.Tables.Find(table => table.Skipped is not null) is { } skipped)
            throw new CdcException(CdcErrorKind.Failure, $"The new index of {skipped.Table} could not be verified. {skipped.Skipped}");
        if (found.Tables.Find(table => table.Differences.Sum() > 0) is not { } wrong)
            return;
        var hint = sink.DeadLetter is null
            ? "Something else may be writing to it, or changing what it stores."
            : "See the sink's dead letters.";
        throw new CdcException(
            CdcErrorKind.Failure,
            $"The new index of {wrong.Table} differs from the source in {wrong.Differences.Sum():N0} row(s) after a repair. {hint}");
    }

    /// <summary>Reports a job as stuck, and waits until it is time for another try, or a command has changed the job.</summary>
    private async Task PauseAsync(ReindexJob job, string problem, CancellationToken cancellationToken)
    {
        var advice = $"{problem} It is tried again later, or at once with: cdc reindex --sink {sink.Name}. Add --cancel to give it up.";
        logger.Problem($"The reindex of the sink \"{sink.Name}\" is stuck. {advice}");
        Jobs.SetProblem(sink.Name, job.Id, advice);

        using var pause = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        pause.CancelAfter(_pauses.Next());
        var changed = Backfills.Planned.WaitUntilAsync(() => Jobs.Of(sink.Name)?.Problem is null, pause.Token);
        await changed.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }

    private sealed class VerifyingOverException : Exception;
}
