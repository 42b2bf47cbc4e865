using System.Collections.Concurrent;
using System.Runtime.CompilerServices;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Keeps an open <see cref="IReindexSink"/> in step with its <see cref="ReindexJob"/>. The sink's worker makes every call to
/// the sink, between two batches, so a failure is dealt with as that of a write.
/// </summary>
/// <param name="inner">The sink.</param>
/// <param name="registration">The sink's registration.</param>
/// <param name="source">Says whether the sink may start a reindex by itself.</param>
/// <param name="checkpointer">Has the state, and saves it.</param>
/// <param name="wake">Makes an idle worker call <see cref="TendAsync"/>.</param>
/// <param name="logger">Logs a reindex that the sink asks for in vain.</param>
internal sealed class ReindexingSink(
    IReindexSink inner, SinkRegistration registration, SourceOptions source, Checkpointer checkpointer, Action wake, ILogger logger) : ISink
{
    private const long NoJob = 0;

    private readonly ConditionalWeakTable<Table, Table> _judged = [];
    private readonly ConcurrentQueue<Order> _orders = new();
    private readonly TaskCompletionSource _closed = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly WarningLog _warnings = new(logger);
    private Task _written = Task.CompletedTask;

    // The id of the job that the sink was last told of. It is null until the sink has been told anything.
    private long? _told;

    public bool IsClosed => _closed.Task.IsCompleted;

    private ReindexJobs Jobs => checkpointer.State.Backfills.Reindexes;

    /// <summary>Tells the sink that was just opened of its job, and lets it ask for one.</summary>
    public async Task OpenAsync(IEnumerable<Table> tables, CancellationToken cancellationToken)
    {
        await TellAsync(cancellationToken);
        foreach (var table in tables)
            await JudgeAsync(table, cancellationToken);
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        await TendAsync(cancellationToken);
        var start = 0;
        var earlier = batch.Earlier;
        Table? previous = null;
        for (var i = 0; i < batch.Count; i++)
        {
            if (batch[i].Table is not { } table || table == previous)
                continue;
            previous = table;
            if (!_judged.TryAdd(table, table))
                continue;

            // A table's earlier shape may create its index, so it is written before the sink judges that index for the later one.
            if (batch.Take(start..i).Any(change => change.Table?.Oid == table.Oid))
            {
                earlier = await WritePartAsync(batch, start..i, earlier, cancellationToken);
                start = i;
            }

            await JudgeAsync(table, cancellationToken);
        }

        if (start > 0)
        {
            await WritePartAsync(batch, start.., earlier, cancellationToken);
            return Acknowledgement.Now;
        }

        var acknowledgement = await inner.WriteAsync(batch, cancellationToken);
        _written = _written.IsCompletedSuccessfully ? acknowledgement.Durable : Task.WhenAll(_written, acknowledgement.Durable);
        return acknowledgement;
    }

    /// <summary>Does what the job needs of the sink. The worker calls it when it has no batch.</summary>
    public async ValueTask TendAsync(CancellationToken cancellationToken)
    {
        await TellAsync(cancellationToken);
        while (_orders.TryDequeue(out var order))
        {
            await SettleAsync(cancellationToken);
            try
            {
                if (order.Job == _told)
                    await order.Work(cancellationToken);
                order.Result.SetResult();
            }
            catch (Exception e) when (!cancellationToken.IsCancellationRequested)
            {
                // The work may have been done all the same. Only a sink that is opened anew can tell.
                order.Result.SetException(e);
                throw new IOException($"its reindex could not be finished: {e.Message}", e);
            }
        }
    }

    /// <summary>Has the new index made the live one, unless the job has been cancelled or replaced.</summary>
    public Task SwapAsync(ReindexJob job, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        return OrderAsync(job, SwapNowAsync, cancellationToken);

        async ValueTask SwapNowAsync(CancellationToken token)
        {
            // A comparison shows that the documents are right, and only the sink can tell that the index fits them.
            foreach (var table in tables)
                await JudgeAsync(table, token);
            if (!Jobs.IsVerifying(registration.Name, job.Id))
                return;
            await inner.SwapAsync(tables, token);
            Jobs.Advance(registration.Name, job.Id, ReindexStage.Swapped);
        }
    }

    /// <summary>Has the old index removed, unless the job has been replaced.</summary>
    public Task EndAsync(ReindexJob job, CancellationToken cancellationToken) => OrderAsync(job, inner.EndReindexAsync, cancellationToken);

    public ValueTask DisposeAsync()
    {
        _closed.TrySetResult();
        return inner.DisposeAsync();
    }

    /// <summary>Has the worker do some work, and waits for it. It fails if this sink is closed first.</summary>
    private async Task OrderAsync(ReindexJob job, Func<CancellationToken, ValueTask> work, CancellationToken cancellationToken)
    {
        var order = new Order(job.Id, work, new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously));
        _orders.Enqueue(order);
        wake();
        await Task.WhenAny(order.Result.Task, _closed.Task).WaitAsync(cancellationToken);
        if (!order.Result.Task.IsCompleted)
            throw new IOException("The sink failed and was opened again meanwhile.");
        await order.Result.Task;
    }

    /// <summary>
    /// Tells the sink of a job that has begun or gone. This comes before each batch, and a job's copy is planned after the
    /// job exists, so the new index gets the copy and every change after it.
    /// </summary>
    private async ValueTask TellAsync(CancellationToken cancellationToken)
    {
        var job = Jobs.Of(registration.Name);
        var id = job?.Id ?? NoJob;
        if (id == _told)
            return;
        await SettleAsync(cancellationToken);

        // The state is saved first, so that no restart finds the sink further on than its job.
        if (job is not null || _told is not null)
            await checkpointer.SaveAsync();
        if (job is null or { Stage: ReindexStage.Swapped })
            await inner.EndReindexAsync(cancellationToken);
        else if (await inner.BeginReindexAsync(id, cancellationToken))
            _judged.Clear();
        else
            Jobs.Advance(registration.Name, id, ReindexStage.Swapped);
        _told = id;
    }

    /// <summary>Starts a reindex if the sink asks for one on account of a table.</summary>
    private async ValueTask JudgeAsync(Table table, CancellationToken cancellationToken)
    {
        if (table.IsSinksOwn)
            return;
        if (await inner.WhyReindexAsync(table, cancellationToken) is not { } cause)
            return;

        // A reindex that is under way has been allowed already, so it may start over.
        var isAllowed = source is { CopiesAllRows: true, AutoBackfill: true } || Jobs.Of(registration.Name) is not null;
        if (!isAllowed)
            _warnings.Once($"{cause} Run: cdc reindex --sink {registration.Name}");
        else if (Reindexing.Start(checkpointer.State, registration, cause) is { } refusal)
            _warnings.Once($"{cause} {refusal}");
        await TellAsync(cancellationToken);
    }

    /// <summary>Writes some of a batch's changes durably, and returns the destination's bookmark after them.</summary>
    private async Task<Bookmark> WritePartAsync(ChangeBatch batch, Range range, Bookmark? earlier, CancellationToken cancellationToken)
    {
        var changes = new PooledList<Change>();
        foreach (var change in batch.Take(range))
            changes.Add(change);
        var part = batch.With(changes);
        part.Earlier = earlier;
        var bookmark = part.Bookmark;
        await SettleAsync(cancellationToken);
        var acknowledgement = await inner.WriteAsync(part, cancellationToken);
        await acknowledgement.Durable.WaitAsync(cancellationToken);
        part.Release();
        return bookmark;
    }

    /// <summary>Waits until all that was written is durable, and this instance is sure that no other has taken over.</summary>
    private async Task SettleAsync(CancellationToken cancellationToken)
    {
        await _written.WaitAsync(cancellationToken);
        await checkpointer.State.Store.Lease.WaitAsync(cancellationToken);
    }

    private sealed record Order(long Job, Func<CancellationToken, ValueTask> Work, TaskCompletionSource Result);
}
