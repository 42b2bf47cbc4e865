using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Stores a batch's bookmark once its writes have succeeded. It cannot be queued right behind them: the server would store it
/// even if they failed. One bookmark serves all the batches that have settled while the one before it was in the queue.
/// </summary>
internal sealed class BookmarkWriter(BookmarkStore bookmarks, IndexWatch watch)
{
    private readonly List<Due> _due = [];

    /// <summary>Completes when every batch so far is durable, and fails if one does.</summary>
    public Task Durable { get; private set; } = Task.CompletedTask;

    /// <summary>Adds a batch. <see cref="Durable"/> then stands for this batch too.</summary>
    /// <param name="batch">The batch.</param>
    /// <param name="settled">Completes when its writes, and all earlier ones, have settled.</param>
    /// <param name="indexes">The indexes that it writes.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    public void Add(ChangeBatch batch, Task settled, HashSet<string> indexes, CancellationToken cancellationToken)
    {
        var due = new Due(batch.Bookmark, settled, indexes);
        lock (_due)
            _due.Add(due);
        Durable = StoreAsync(Durable, due, batch, cancellationToken);
    }

    private async Task StoreAsync(Task earlier, Due own, ChangeBatch batch, CancellationToken cancellationToken)
    {
        // Both are awaited to their end, so that a sink that is disposed leaves nothing running.
        await Task.WhenAll(earlier, own.Settled);
        List<Due> covered;
        lock (_due)
        {
            if (_due.Count == 0 || !ReferenceEquals(_due[0], own))
                return;
            covered = [.. _due.TakeWhile(due => due.Settled.IsCompletedSuccessfully)];
            _due.RemoveRange(0, covered.Count);
        }

        await watch.CheckAsync(covered.SelectMany(due => due.Indexes).Distinct(), cancellationToken);
        batch.ThrowIfDeposed();
        await bookmarks.SaveAsync(covered[^1].Bookmark, cancellationToken);
    }

    private sealed record Due(Bookmark Bookmark, Task Settled, HashSet<string> Indexes);
}
