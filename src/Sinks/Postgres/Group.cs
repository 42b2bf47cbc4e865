using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>The changes of some batches, divided after the last source transaction that has ended.</summary>
/// <param name="EndedParts">How many stored parts come before <paramref name="Ended"/>: all of them, or none.</param>
/// <param name="Ended">The changes that readers may see.</param>
/// <param name="Unfinished">The changes of a transaction whose end has not come.</param>
/// <param name="Next">Where the target stands once the group is committed.</param>
/// <param name="Batch">One of the batches, through which a change can be set aside.</param>
internal sealed record Group(
    int EndedParts, ArraySegment<Change> Ended, ArraySegment<Change> Unfinished, CopyPosition.Stand Next, ChangeBatch Batch)
{
    public static Group Of(List<ChangeBatch> batches, Bookmark bookmark, CopyPosition.Stand now)
    {
        var changes = new Change[batches.Sum(batch => batch.Count)];
        var count = 0;
        foreach (var batch in batches)
        {
            for (var i = 0; i < batch.Count; i++)
                changes[count++] = batch[i];
        }

        Lsn? open = now.Parts > 0 ? now.PartsLsn : null;
        int? ended = null;
        for (var i = 0; i < changes.Length; i++)
        {
            var change = changes[i];

            // A transaction whose last change became a dead letter has no end mark. Whatever follows it shows that it has ended,
            // except for a heartbeat, which can come while a transaction that was cut off is read again.
            var transaction = change.Transaction?.CommitLsn;
            if (transaction != open && !change.IsHeartbeat)
            {
                ended = i;
                open = transaction;
            }

            if (change.EndsTransaction)
                open = null;
            if (open is null)
                ended = i + 1;
        }

        var all = new ArraySegment<Change>(changes);
        var unfinished = all[(ended ?? 0)..];
        var endedParts = ended is null ? 0 : now.Parts;
        var parts = now.Parts - endedParts + CopyPosition.PartsFor(unfinished.Count);
        var next = new CopyPosition.Stand(bookmark.ToString(), parts, open ?? default);
        return new Group(endedParts, all[..(ended ?? 0)], unfinished, next, batches[^1]);
    }
}
