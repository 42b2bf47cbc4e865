namespace CdcService.Replication;

/// <summary>
/// A search sink that can build a new index beside the live one, and then put it in the live one's place. The pipeline sends
/// all rows again, compares the new index with the source through <see cref="SinkRegistration.NewIndexReader"/>, and only
/// then asks for the swap.
/// </summary>
/// <remarks>
/// No two calls to the sink overlap. Before it begins, swaps or ends a reindex, the pipeline waits until every batch is
/// durable. A sink that was just opened is told to begin or to end one before it gets its first batch. A failure counts
/// as that of a write, except that a failed swap never stops the sink.
/// </remarks>
public interface IReindexSink : ISink
{
    /// <summary>
    /// Lets the sink ask for a reindex, as when a mapping has changed. It is called for each table when the sink is opened,
    /// before the first change in each shape of a table, and before a swap. During a reindex, judge the new index: asking
    /// starts over.
    /// </summary>
    /// <returns>Why the table's index must be built anew, in full sentences without row data. Null if it need not be.</returns>
    ValueTask<string?> WhyReindexAsync(Table table, CancellationToken cancellationToken) => default;

    /// <summary>
    /// Begins a reindex, or goes on with it. From now on, write each change of any table to both the live and the new
    /// index, and acknowledge it when both have it. Remove what a reindex with another id has left.
    /// </summary>
    /// <param name="id">Names the new index. It is positive, the same after a restart, and different for each reindex.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    /// <returns>False if the index with this id is the live one already, as after a crash just behind the swap.</returns>
    ValueTask<bool> BeginReindexAsync(long id, CancellationToken cancellationToken);

    /// <summary>
    /// Makes the new index the live one, in one step for all these tables, and from then on writes only that. Any other
    /// table keeps its live index. Throw if the new index was lost or replaced since this sink was opened.
    /// </summary>
    /// <param name="tables">The tables that were verified. Some may have had no row.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    ValueTask SwapAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken);

    /// <summary>
    /// Goes back to writing only the live index, and removes any other: the old one after a swap, or the new one without.
    /// Mostly there is none.
    /// </summary>
    ValueTask EndReindexAsync(CancellationToken cancellationToken);
}
