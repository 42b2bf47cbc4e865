using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Stores the good documents of failed tasks, and finds the bad ones by halving. The server fails a whole task for one document,
/// and at times every task that it ran together with that one. Meanwhile later tasks may have succeeded, so each document is
/// sent only in its latest state, and none goes back to an earlier one.
/// </summary>
internal sealed class RefusalSearch(DocumentSender sender, ChangeBatch batch, CancellationToken cancellationToken)
{
    /// <param name="writes">All writes that are in flight, in their order. Their tasks must have ended.</param>
    public async Task RunAsync(IEnumerable<DocumentWrite> writes)
    {
        var histories = writes
            .GroupBy(write => write.Address)
            .Select(history => history.ToList())
            .ToList();

        // If a document's latest write is refused, the one before it is due.
        while (histories.Select(DueOf).OfType<DocumentWrite>().ToList() is { Count: > 0 } due)
            await StoreAsync(due);
    }

    private static DocumentWrite? DueOf(List<DocumentWrite> history) =>
        history.FindLast(write => write.Refusal is null) is { IsStored: false } latest ? latest : null;

    private static SinkException RefusalOf(DocumentWrite write, string code)
    {
        var message = $"The Meilisearch index {write.Address.Index} refuses the document {write.Address.Id}. "
            + $"{DocumentErrors.Explain(code)} Exclude the column with a rule.";
        return new SinkException(message) { Position = write.Cause.Position };
    }

    private async Task StoreAsync(List<DocumentWrite> writes)
    {
        var requests = await sender.SendAsync(writes, batch, cancellationToken);
        foreach (var request in requests)
            await sender.WaitAsync(request, cancellationToken);

        // Writes that are neither stored nor refused stay due.
        foreach (var failed in requests.Where(request => request.Refused is not null))
        {
            // A document is blamed only for a task that it had to itself, with no other in the queue.
            if (writes is [var alone])
            {
                alone.Refusal = RefusalOf(alone, failed.Refused!);
                continue;
            }

            foreach (var half in failed.Writes.Chunk((failed.Writes.Count + 1) / 2))
                await StoreAsync([.. half]);
        }
    }
}
