using System.Collections.Concurrent;
using CdcService.Replication;
using CdcService.Replication.Copying;

namespace CdcService.Hosting;

/// <summary>Runs a handler for each change, and acknowledges a batch when all have succeeded. One key's changes share a lane.</summary>
/// <param name="handle">The handler.</param>
/// <param name="lanes">How many calls may run at once.</param>
internal sealed class HandlerSink(Func<Change, CancellationToken, Task> handle, int lanes) : ISink
{
    // Opening the sink again returns this same object, so the retry of a failed batch can skip the calls that succeeded.
    private readonly ConcurrentDictionary<Position, bool> _handled = new();
    private Position _first;

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // A batch that starts earlier repeats older changes, and the newer ones must then come after them again.
        if (batch[0].Position != _first)
            _handled.Clear();
        _first = batch[0].Position;
        var run = new List<Change>();
        foreach (var change in batch.Where(change => !_handled.ContainsKey(change.Position)))
        {
            // A truncate, or a change of key, concerns more than one lane.
            var standsAlone = change.Key is null || change.OldKey is not null;
            if (standsAlone)
                await RunAsync(run, cancellationToken);
            run.Add(change);
            if (standsAlone)
                await RunAsync(run, cancellationToken);
        }

        await RunAsync(run, cancellationToken);
        _handled.Clear();
        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync() => default;

    private async Task RunAsync(List<Change> changes, CancellationToken cancellationToken)
    {
        var tasks = changes
            .GroupBy(LaneOf)
            .Select(lane => Task.Run(() => RunLaneAsync(lane, cancellationToken), CancellationToken.None));
        await Task.WhenAll(tasks);
        changes.Clear();
    }

    private long LaneOf(Change change) =>
        lanes > 1 && change.Key is { } key ? (uint)RowKey.Of(key).GetHashCode(StringComparison.Ordinal) % lanes : 0;

    private async Task RunLaneAsync(IEnumerable<Change> lane, CancellationToken cancellationToken)
    {
        foreach (var change in lane)
        {
            cancellationToken.ThrowIfCancellationRequested();
            await handle(change, cancellationToken);
            _handled[change.Position] = true;
        }
    }
}
