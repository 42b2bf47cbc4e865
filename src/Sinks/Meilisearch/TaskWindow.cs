using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Keeps several sets of writes in the server's task queue. They are queued one after another, which is the order in which the
/// server runs those of one index, and they settle in that order.
/// </summary>
internal sealed class TaskWindow(DocumentSender sender, IndexWatch watch, int mostFlights)
{
    private const long MostBytes = 64 * 1024 * 1024;

    // Held while tasks are queued, and during a search for refused documents, which no other write may come between.
    private readonly SemaphoreSlim _sending = new(1);
    private readonly List<Flight> _flights = [];
    private readonly Queue<(Task Settled, long Bytes)> _room = new();
    private Task _settled = Task.CompletedTask;

    /// <summary>The latest write of a document that has not settled. If there is none, the index has the document's latest state.</summary>
    public DocumentWrite? LatestWriteOf(DocumentAddress address)
    {
        lock (_flights)
            return _flights.FindLast(flight => flight.Writes.Last.ContainsKey(address))?.Writes.Last[address];
    }

    /// <summary>Waits for room, and queues some writes.</summary>
    /// <returns>A task that completes when these and all earlier writes are stored, replaced by later ones, or set aside.</returns>
    public async Task<Task> StartAsync(WriteSet writes, ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (writes.All.Count == 0)
            return _settled;
        while (_room.TryPeek(out var oldest) && (oldest.Settled.IsCompleted || IsFull()))
            await _room.Dequeue().Settled;

        await _sending.WaitAsync(cancellationToken);
        Flight flight;
        try
        {
            writes.All.ForEach(watch.Sending);
            flight = new Flight(writes, await sender.SendAsync(writes.Last.Values, batch, cancellationToken), batch);
            lock (_flights)
                _flights.Add(flight);
        }
        finally
        {
            _sending.Release();
        }

        _settled = SettleAsync(_settled, flight, cancellationToken);
        _room.Enqueue((_settled, writes.Bytes));
        return _settled;
    }

    private bool IsFull() => _room.Count >= mostFlights || _room.Sum(flight => flight.Bytes) >= MostBytes;

    private async Task SettleAsync(Task earlier, Flight flight, CancellationToken cancellationToken)
    {
        await earlier;
        foreach (var request in flight.Requests)
            await sender.WaitAsync(request, cancellationToken);
        if (flight.Requests.Exists(request => !request.IsStored))
            await RecoverAsync(flight.Batch, cancellationToken);

        foreach (var write in flight.Writes.All)
        {
            watch.Settled(write);
            if (write is not { Refusal: { } refusal, IsOutvoted: false })
                continue;
            if (!await flight.Batch.TrySetAsideAsync(write.Cause, refusal, cancellationToken))
                throw refusal;
        }

        lock (_flights)
            _flights.Remove(flight);
    }

    /// <summary>Settles the documents of all flights at once, since a later flight may have written those of the failed one.</summary>
    private async Task RecoverAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        await _sending.WaitAsync(cancellationToken);
        try
        {
            List<Flight> flights;
            lock (_flights)
                flights = [.. _flights];
            foreach (var request in flights.SelectMany(flight => flight.Requests))
                await sender.WaitAsync(request, cancellationToken);
            await new RefusalSearch(sender, batch, cancellationToken).RunAsync(flights.SelectMany(flight => flight.Writes.All));
            flights.ForEach(flight => flight.Requests.Clear());
        }
        finally
        {
            _sending.Release();
        }
    }

    private sealed record Flight(WriteSet Writes, List<SentWrites> Requests, ChangeBatch Batch);
}
