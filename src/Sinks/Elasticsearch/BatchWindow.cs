using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Keeps several batches in flight. A document is never in two requests at once: its write waits for the earlier batches
/// that have it too. Batches finish in their order.
/// </summary>
internal sealed class BatchWindow(BulkWriter bulk, int mostBatches)
{
    // Fewer writes than this are not worth a request of their own.
    private const int FewWrites = 100;

    private readonly List<Flight> _flights = [];

    /// <summary>Completes when every batch so far is finished, and fails if one does.</summary>
    public Task Finished { get; private set; } = Task.CompletedTask;

    /// <summary>Waits for room, and starts a batch's writes. <see cref="Finished"/> then stands for this batch too.</summary>
    /// <param name="writes">One write for each document.</param>
    /// <param name="batch">The batch that they come from.</param>
    /// <param name="finish">Gets the refusals, once the writes are done and every earlier batch is finished.</param>
    /// <param name="cancellationToken">Cancels the requests.</param>
    public async Task StartAsync(
        Dictionary<DocumentAddress, DocumentWrite> writes,
        ChangeBatch batch,
        Func<IEnumerable<Refusal>, Task> finish,
        CancellationToken cancellationToken)
    {
        while (_flights.Count >= mostBatches || _flights is [{ Finished.IsCompleted: true }, ..])
        {
            await _flights[0].Finished;
            _flights.RemoveAt(0);
        }

        var ahead = _flights.FindAll(flight => !flight.Written.IsCompletedSuccessfully && writes.Keys.Any(flight.Writes.ContainsKey));
        var isHeld = writes.Values.ToLookup(write => ahead.Exists(flight => flight.Writes.ContainsKey(write.Address)));
        var turn = Task.WhenAll(ahead.Select(flight => flight.Written));
        Task<List<Refusal>[]> written;
        if (isHeld[false].Count() < FewWrites)
        {
            await turn;
            written = Task.WhenAll([bulk.WriteAsync(writes.Values, batch, cancellationToken)]);
        }
        else
        {
            written = Task.WhenAll(bulk.WriteAsync(isHeld[false], batch, cancellationToken), WriteHeldAsync());
        }

        Finished = FinishAsync(Finished);
        _flights.Add(new Flight(writes, written, Finished));

        async Task<List<Refusal>> WriteHeldAsync()
        {
            await turn;
            return await bulk.WriteAsync(isHeld[true], batch, cancellationToken);
        }

        async Task FinishAsync(Task earlier)
        {
            await Task.WhenAll(earlier, written);
            await finish((await written).SelectMany(refusals => refusals));
        }
    }

    private sealed record Flight(Dictionary<DocumentAddress, DocumentWrite> Writes, Task Written, Task Finished);
}
