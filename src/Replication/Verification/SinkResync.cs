using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Joins;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Requests;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Verification;

/// <summary>
/// Makes each sink that has a <see cref="ResyncJob"/> match the source again, while the stream runs. A sink that can be
/// read back is compared and repaired. Any other is sent the rows again.
/// </summary>
internal sealed class SinkResync(
    PipelineOptions options, PipelineState state, Checkpointer checkpointer, SinkSet sinks, Waits waits, ILogger logger)
{
    private const int MostTries = 3;

    // With more differences than this, the tables that differ are emptied and copied instead: each round of repairs scans
    // both sides, and removes at most a tenth of this many rows.
    private const int MostRemovedInPlace = 1_000_000;
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(100);

    // A comparison takes a slot, so one for a reindex does not run beside another.
    private readonly SemaphoreSlim _comparing = new(1);

    private BackfillState Backfills => state.Backfills;

    /// <summary>
    /// Asks for a resync of the sinks that can be read back, since the new snapshot says nothing of the rows that were
    /// deleted before it. A sink with a bookmark finds out for itself whether it has such rows.
    /// </summary>
    public void AfterLostSlot()
    {
        const string Cause = "The pipeline has run before, and its state and its slot are gone.";
        logger.Notice(
            $"{Cause} The changes since its last run are lost, "
            + "so a sink that keeps no bookmark may hold rows that were deleted.");
        if (options.Source.Snapshot == SnapshotMode.Never)
            return;
        foreach (var sink in options.Sinks.Where(sink => sink is { Reader: not null, KeepsHistory: false }))
            state.Backfills.SetResync(sink.Name, new ResyncJob(Cause, MayBeShared: true));
    }

    /// <summary>Runs the jobs one sink at a time, since a comparison takes a slot and scans the source.</summary>
    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            var planned = Backfills.Planned.Next;
            var due = options.Sinks.Where(sink => Backfills.ResyncOf(sink.Name) is not null).ToList();
            if (due.Find(IsReady) is { } next)
            {
                await TryAsync(next, Backfills.ResyncOf(next.Name)!, cancellationToken);
                continue;
            }

            var timeout = due.Count > 0 ? Tick : Timeout.InfiniteTimeSpan;
            await planned.WaitAsync(timeout, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            cancellationToken.ThrowIfCancellationRequested();
        }
    }

    /// <summary>Compares and repairs what another reader than the sink's own finds. Returns null if the sink stops working.</summary>
    public async Task<SinkComparison?> CompareAndRepairAsync(SinkRegistration sink, ISinkReader reader, CancellationToken cancellationToken)
    {
        var job = new ResyncJob(Cause: "");
        try
        {
            return await RepairRounds.RunAsync(
                await CompareAsync(sink, job, isFirst: true, cancellationToken, reader),
                repair: damages => RepairRequest.RequestAsync(state.Store, sink.Name, damages),
                compare: () => CompareAsync(sink, job, isFirst: false, cancellationToken, reader));
        }
        catch (SinkNotWorkingException)
        {
            return null;
        }
    }

    private bool IsReady(SinkRegistration sink) =>
        sinks.IsWorking(sink.Name)
        && !Backfills.HasCopiesFor(sink.Name)
        && checkpointer.AcknowledgedBy(sink.Name).Resume >= Backfills.ResyncOf(sink.Name)!.After;

    private async Task TryAsync(SinkRegistration sink, ResyncJob job, CancellationToken cancellationToken)
    {
        try
        {
            if (job.Tables is not null)
                await RemoveStaleRowsAsync(sink, job, cancellationToken);
            else if (sink.Reader is null)
                ResendAll(sink, "It cannot be read back.", isDue: false);
            else
                await CompareAndRepairAsync(sink, job, cancellationToken);
            Backfills.EndResync(sink.Name, job);
        }
        catch (SinkNotWorkingException)
        {
            // The job is kept for later, and the other sinks have their turn meanwhile.
        }
    }

    /// <summary>
    /// Finishes a repair after DDL by comparing the job's tables and removing their stale rows. A table that cannot be
    /// shown to match the source this way is emptied and copied, as it would be for any other sink, unless the sink shares it.
    /// </summary>
    private async Task RemoveStaleRowsAsync(SinkRegistration sink, ResyncJob job, CancellationToken cancellationToken)
    {
        logger.ResyncBegins(sink.Name, job.Cause);
        var unproven = job.Tables!.ToHashSet();
        var why = "A comparison could not put it right.";
        try
        {
            var found = await CompareAsync(sink, job, isFirst: true, cancellationToken);
            if (found.Differences <= MostRemovedInPlace)
                found = await RepairInRoundsAsync(sink, job, found, cancellationToken);
            var proven = found.Tables
                .Where(table => table.Skipped is null && table.Differences.Sum() == 0)
                .Select(table => table.Table.Oid);
            unproven.ExceptWith(proven);
            if (sink.SharesTables && found.Tables.Exists(table => table.KeepsExtraRows))
                why = "Its extra rows may be someone else's.";
        }
        catch (CdcException e) when (e is not (GapException or LeaseLostException))
        {
            why = $"It could not be compared. {e.Message}";
        }

        foreach (var table in TablesOf(sink).Where(table => unproven.Contains(table.Oid)))
        {
            // If more DDL has replaced the job, the new job covers these tables too.
            if (!ReferenceEquals(Backfills.ResyncOf(sink.Name), job))
                continue;
            if (sink.SharesTables)
            {
                ReportDue(table, $"{table} may have stale rows in the sink \"{sink.Name}\". {why}", isDue: true);
                continue;
            }

            logger.Notice($"{table} is emptied in the sink \"{sink.Name}\" and sent again. {why}");
            Backfills.Add([sink.Name], table.Oid, clears: true);
        }
    }

    private async Task CompareAndRepairAsync(SinkRegistration sink, ResyncJob job, CancellationToken cancellationToken)
    {
        logger.ResyncBegins(sink.Name, job.Cause);
        SinkComparison first, last;
        try
        {
            first = await CompareAsync(sink, job, isFirst: true, cancellationToken);
            last = await RepairInRoundsAsync(sink, job, first, cancellationToken);
        }
        catch (CdcException e) when (e is not (GapException or LeaseLostException))
        {
            ResendAll(sink, $"It could not be compared. {e.Message}", isDue: true);
            return;
        }

        var unproven = last.Tables.FindAll(table => table.Skipped is not null || table.Differences.Sum() > 0);
        foreach (var table in unproven)
        {
            if (table is { Skipped: { } why, Source: { } skipped })
            {
                Resend(sink, [skipped], why, isDue: sink.Rules.WhyNotAMirror(table.Unruled) is null);
            }
            else if (table is { Skipped: { } cause, Document: { } plan })
            {
                Resend(sink, plan, cause);
            }
            else if (table.KeepsExtraRows)
            {
                var problem = $"{table.Table} has extra rows in the sink \"{sink.Name}\". "
                    + "They were not removed, since they may be another pipeline's.";
                ReportDue(table.Source, problem, isDue: false);
            }
            else
            {
                var problem = $"{table.Table} still differs in the sink \"{sink.Name}\" after a repair. "
                    + $"cdc verify --sink {sink.Name} lists the rows.";
                ReportDue(table.Source, problem, isDue: true);
            }
        }

        if (unproven.Count == 0)
            logger.ResyncEnded(sink.Name, first.Differences);
    }

    private Task<SinkComparison> RepairInRoundsAsync(
        SinkRegistration sink, ResyncJob job, SinkComparison found, CancellationToken cancellationToken) =>
        RepairRounds.RunAsync(
            found,
            repair: damages => RepairRequest.RequestAsync(state.Store, sink.Name, damages),
            compare: () => CompareAsync(sink, job, isFirst: false, cancellationToken));

    /// <summary>
    /// Waits for the sink's repairs to end, and then compares it with the source. It tries again if DDL or a copy
    /// disturbed a table, and after a failure that may pass.
    /// </summary>
    private async Task<SinkComparison> CompareAsync(
        SinkRegistration sink, ResyncJob job, bool isFirst, CancellationToken cancellationToken, ISinkReader? reader = null)
    {
        var verifier = new Verifier(options, sink, reader ?? sink.Reader!, logger)
        {
            MayBeShared = job.MayBeShared,
            IsUnattended = true,
            ResendsIncomplete = isFirst,
            Only = job.Tables,
            Waits = waits,
        };
        for (var tries = 1; ; tries++)
        {
            await SettleAsync(sink, cancellationToken);
            await _comparing.WaitAsync(cancellationToken);
            try
            {
                var found = await verifier.RunAsync((_, _, _) => { }, cancellationToken);
                if (tries == MostTries || !HasDisturbedTable(found))
                    return found;
            }
            catch (Exception e) when (!cancellationToken.IsCancellationRequested && e is not GapException)
            {
                var error = ErrorPolicy.Explain(e) ?? new CdcException(CdcErrorKind.Failure, e.Message, e);
                if (tries == MostTries)
                    throw error;
                logger.Notice($"The comparison of the sink \"{sink.Name}\" is tried again. {error.Message}");
            }
            finally
            {
                _comparing.Release();
            }

            await Task.Delay(TimeSpan.FromSeconds(2 * tries), cancellationToken);
        }

        // Another try cannot help a table that is skipped because the sink's rules do not mirror it.
        bool HasDisturbedTable(SinkComparison found) =>
            found.Tables.Exists(table => table.Skipped is not null && sink.Rules.WhyNotAMirror(table.Unruled) is null);
    }

    /// <summary>Waits until the sink has no request, copy or truncate left, and then saves the state so that it shows this.</summary>
    private async Task SettleAsync(SinkRegistration sink, CancellationToken cancellationToken)
    {
        while (await HasWorkLeftAsync(sink.Name))
        {
            if (!sinks.IsWorking(sink.Name))
                throw new SinkNotWorkingException();
            await Task.Delay(Tick, cancellationToken);
        }

        await checkpointer.SaveAsync();
    }

    private async Task<bool> HasWorkLeftAsync(string sink) =>
        await state.Store.HasRequestsForAsync(sink)
        || Backfills.HasCopiesFor(sink)
        || Backfills.Locked(() => Backfills.Names.HasEventsFor(sink));

    private List<PublishedTable> TablesOf(SinkRegistration sink) =>
        [.. Backfills.Tables.Values.Where(table => sink.Takes(table, state.Catalog))];

    private void ResendAll(SinkRegistration sink, string why, bool isDue)
    {
        Resend(sink, TablesOf(sink), why, isDue);
        foreach (var plan in state.Documents.Plans.Where(plan => sink.ListsDocument(plan.Name)))
            Resend(sink, plan, why);
    }

    private void Resend(SinkRegistration sink, DocumentPlan plan, string why)
    {
        Backfills.Update(() => Backfills.Documents.Add(sink.Name, plan.Name, new DocumentJob()));
        logger.Notice(
            $"The sink \"{sink.Name}\" is sent all of {plan.Table} again, and is not told of roots that were deleted meanwhile. {why} "
            + $"To empty it and send it anew: cdc backfill --truncate {plan.Table}");
    }

    private void Resend(SinkRegistration sink, List<PublishedTable> tables, string why, bool isDue)
    {
        foreach (var table in tables)
        {
            // A copy empties a table without a key. Where the rules skip changes, the destination's rows may be the newer ones.
            if (sink.SharesTables && (!table.HasKey() || sink.Rules.WhyNotAMirror(state.Catalog.Describe(table)) is not null))
            {
                var advice = $"The sink \"{sink.Name}\" may lack rows of {table}. They are not sent again, since that could overwrite what "
                    + $"others wrote. {why} To send them: cdc backfill --sink {sink.Name} '{table.QuotedName()}'";
                logger.Notice(advice);
                Backfills.SetDue(table.QuotedName(), advice);
                continue;
            }

            if (!sink.Rules.Skips(Operation.Read, table: null))
                Backfills.Add([sink.Name], table.Oid, clears: false);
            var problem = $"The sink \"{sink.Name}\" is sent the rows of {table} again, "
                + $"and is not told of those that were deleted meanwhile. {why}";
            ReportDue(table, problem, isDue);
        }
    }

    private void ReportDue(PublishedTable? table, string problem, bool isDue)
    {
        var advice = table is null ? problem : $"{problem} To empty it and send it anew: cdc backfill --truncate '{table.QuotedName()}'";
        logger.Notice(advice);
        if (isDue && table is not null)
            Backfills.SetDue(table.QuotedName(), advice);
    }

    private sealed class SinkNotWorkingException : Exception;
}
