using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Joins;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Documents;

/// <summary>
/// Works through each sink's <see cref="DocumentJob"/>s beside the stream. It only queues keys, a page at a time, and
/// <see cref="DocumentSink"/> renders them between the stream's changes.
/// </summary>
internal sealed class DocumentJobRunner(
    PipelineOptions options, PipelineState state, SinkSet sinks, SourceDatabase database, Dispatcher dispatcher, OpenWriters writers,
    WarningLog warnings)
{
    // A change that arrives during a job waits for at most two pages. After some pages, the next job has its turn.
    private const int PageSize = 500, PagesPerTurn = 20;

    private readonly RateLimit _rate = new(options.Source.SnapshotRowsPerSecond);

    /// <summary>One loop for each sink, so that a sink that is down does not hold up the others.</summary>
    public IEnumerable<Func<CancellationToken, Task>> Jobs => options.Sinks
        .Where(sink => sink.MayTakeDocuments)
        .Select(sink => new Func<CancellationToken, Task>(token => ServeAsync(sink.Name, token)));

    private BackfillState Backfills => state.Backfills;

    private static ChangeBuffer Requests(Table table, IEnumerable<string> keys, bool isRepair)
    {
        var requests = new ChangeBuffer();
        foreach (var key in keys)
            RowKey.AddDelete(requests, table, key);
        foreach (ref var record in requests.Records)
        {
            record = new ChangeRecord(Operation.Read, table, default) { After = record.Before, Weight = record.Weight };
            record.IsRepair = isRepair;
        }

        return requests;
    }

    private static string ConditionOf(DocumentPlan plan, DocumentJob job)
    {
        if (job.Links is { } links)
            return plan.Sql.Above(plan.Nodes[job.Node], links);
        return job.IsFirst ? plan.Sql.Shown() : $"{job.Where ?? "true"}\n";
    }

    private async Task ServeAsync(string sink, CancellationToken cancellationToken)
    {
        while (true)
        {
            await Backfills.Planned.WaitUntilAsync(() => Backfills.Locked(() => Backfills.Documents.HasJobsFor(sink)), cancellationToken);

            // The plans are taken under the same lock as the jobs, since a job's node is an index into its plan.
            var due = Backfills.Locked(() => Backfills.Documents.Of(sink)
                .SelectMany(each => each.Value.Due(), (each, job) => (Plan: state.Documents.Find(each.Key)!, Job: job))
                .ToList());
            var hasProgressed = false;
            foreach (var (plan, job) in due.Where(each => state.Documents.ProblemOf(each.Plan.Name) is null))
                hasProgressed |= await TryTurnAsync(sink, plan, job, cancellationToken);
            if (!hasProgressed)
                await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);
        }
    }

    private async Task<bool> TryTurnAsync(string sink, DocumentPlan plan, DocumentJob job, CancellationToken cancellationToken)
    {
        try
        {
            return dispatcher.Serves(sink) && await TurnAsync(sink, plan, job, cancellationToken);
        }
        catch (PostgresException e) when (job.Where is not null && DocumentReader.IsOfValue(e))
        {
            warnings.Logger.Problem($"The backfill of {plan.Table} is given up, since its condition fails on a row ({e.SqlState}).");
            Backfills.Update(() => Backfills.Documents.Replace(sink, plan.Name, job.Id, next: null));
            return true;
        }
        catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e) || !ErrorPolicy.IsTransient(e))
        {
            warnings.Once($"The documents of {plan.Table} cannot be listed for the sink \"{sink}\": {e.MessageText}. It is tried again.");
            return false;
        }
    }

    /// <summary>Returns false if the job cannot go on now. Its progress is saved only as far as the sink has acknowledged it.</summary>
    private async Task<bool> TurnAsync(string sink, DocumentPlan plan, DocumentJob job, CancellationToken cancellationToken)
    {
        job = job with { HasBegun = true };
        if (!Save(job))
            return true;
        await writers.WaitForAsync(database, [.. plan.Nodes.Select(node => node.Source)], cancellationToken);
        if (job.Clears)
        {
            // A change that is rendered between the truncate and a page is simply rendered twice.
            var truncate = new ChangeBuffer();
            truncate.Add(new ChangeRecord(Operation.Truncate, plan.Table, default));
            return await PlaceAsync(truncate, job with { Clears = false }) is { } cleared && await EndAsync(cleared);
        }

        if (job.IsByKey())
            return await PlaceAsync(Requests(plan.Table, job.Links!, isRepair: true), next: null) is { } sent && await EndAsync(sent);

        var previous = Task.CompletedTask;
        for (var page = 0; page < PagesPerTurn; page++)
        {
            var keys = await DocumentReader.KeysAsync(database, plan, ConditionOf(plan, job), job.After, PageSize, cancellationToken);
            if (keys.Count == PageSize && job.Size == 0)
                job = job with { Size = await DocumentReader.EstimateAsync(database, plan, ConditionOf(plan, job), cancellationToken) };
            var next = keys.Count == PageSize ? job with { After = keys[^1], Sent = job.Sent + PageSize } : null;
            var acknowledged = await PlaceAsync(Requests(plan.Table, keys, isRepair: !job.IsFirst), next);
            await previous.WaitAsync(cancellationToken);
            if (acknowledged is null)
                return false;
            previous = acknowledged;
            if (next is null)
                break;
            job = next;
            await _rate.PayAsync(keys.Count, cancellationToken);
        }

        return await EndAsync(previous);

        bool Save(DocumentJob? progress)
        {
            var exists = false;
            Backfills.Update(() => exists = Backfills.Documents.Replace(sink, plan.Name, job.Id, progress));
            return exists;
        }

        async Task<bool> EndAsync(Task acknowledged)
        {
            await acknowledged.WaitAsync(cancellationToken);
            return true;
        }

        // Returns a task for the sink's acknowledgement, or null if the sink is not on the main stream.
        async Task<Task?> PlaceAsync(ChangeBuffer events, DocumentJob? next)
        {
            using var pause = await dispatcher.Gate.PauseAsync(notBefore: default, cancellationToken);
            var served = await dispatcher.PlaceAsync(events, [sink], cancellationToken);
            events.Release();
            if (served.Count == 0)
                return null;
            var acknowledged = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
            sinks.AfterAcknowledgement(sink, () =>
            {
                Save(next);
                acknowledged.SetResult();
            });
            return acknowledged.Task;
        }
    }
}
