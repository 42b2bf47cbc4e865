namespace CdcService.Replication;

/// <summary>
/// A sink that keeps a <see cref="Bookmark"/> in its destination. Each time that the sink is opened, the pipeline compares
/// that bookmark with its state and with the server. This is how it notices a destination that was deleted, restored or
/// filled from elsewhere, and how it leaves out the changes that the destination already has.
/// </summary>
/// <remarks>
/// Store <see cref="ChangeBatch.Bookmark"/> before you acknowledge the batch, and never before its changes are durable. If
/// you store both in one transaction, each change is applied once. Keep the bookmark with the data, so that the two are
/// lost or restored together.
/// </remarks>
public interface IBookmarkSink : ISink
{
    /// <summary>
    /// Whether a destination that lacks changes can be repaired from the source's present rows, as a search index can. If
    /// not, the sink stops until the operator restores the destination or accepts the gap.
    /// </summary>
    bool CanBeRefilled => true;

    /// <summary>Reads the bookmark from the destination. It is called once, before any other member.</summary>
    /// <param name="history">The history that the coming changes belong to.</param>
    /// <param name="tables">The tables that the sink takes now, as its rules shape them.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    /// <returns>
    /// The stored bookmark, <see cref="Bookmark.Unknown"/> or <see cref="Bookmark.NotKept"/>. Null if the destination is empty.
    /// </returns>
    ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken);

    /// <summary>
    /// Durably replaces the bookmark after a gap, and leaves the data as it is. A destination that is a log of changes should
    /// also record that there was a gap.
    /// </summary>
    /// <param name="bookmark">The bookmark from which the changes continue.</param>
    /// <param name="cause">What happened, in sentences without row data.</param>
    /// <param name="cancellationToken">Cancels writing.</param>
    ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken);

    /// <summary>
    /// Runs beside the writes, once the bookmark has been compared. If it throws, the sink is opened and compared again, as after a
    /// failed write. A destination that can lose its data by itself needs this, or the loss shows only at the next change.
    /// </summary>
    Task WatchAsync(CancellationToken cancellationToken) => Task.CompletedTask;
}
