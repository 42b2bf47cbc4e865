using System.Text;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>
/// Sends each sink the truncate events for table names that are gone, and the records of gaps in a table's history.
/// Each stays in the backfill state until the sink has acknowledged it.
/// </summary>
internal sealed class TableEventSender(BackfillState backfills, SinkSet sinks, SourceDatabase database, Dispatcher dispatcher)
{
    private const int MostEvents = 500;

    /// <summary>Runs one loop for each sink, so that a sink that is down does not hold up the others.</summary>
    public Task RunAsync(CancellationToken cancellationToken)
    {
        var loops = sinks.Names.Select(sink => new Func<CancellationToken, Task>(token => ServeAsync(sink, token)));
        return TaskGroup.AllAsync([.. loops], cancellationToken);
    }

    private async Task ServeAsync(string sink, CancellationToken cancellationToken)
    {
        while (true)
        {
            await backfills.Planned.WaitUntilAsync(() => backfills.Locked(() => backfills.Names.HasEventsFor(sink)), cancellationToken);
            if (dispatcher.Serves(sink) && await TrySendAsync(sink, cancellationToken) is { } acknowledged)
                await acknowledged.WaitAsync(cancellationToken);
            else
                await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);
        }
    }

    /// <summary>
    /// Sends the waiting events, and returns a task that completes when the sink has acknowledged them.
    /// Returns null if the sink is not on the main stream.
    /// </summary>
    private async Task<Task?> TrySendAsync(string sink, CancellationToken cancellationToken)
    {
        var gone = backfills.Locked(() => backfills.Names.GoneFrom(sink)
            .Where(name => name.Value.Remedy == GoneRemedy.Clear)
            .Take(MostEvents)
            .ToList());
        var gaps = backfills.Locked(() => backfills.Names.HistoryGapsOf(sink).Take(MostEvents).ToList());

        // A truncate must come after every change of the table that used to have the name, and before any row of a table
        // that has taken the name since. So the stream is paused here, and names that changed meanwhile are left out.
        var mark = await database.MarkAsync(cancellationToken);
        using var pause = await dispatcher.Gate.PauseAsync(mark, cancellationToken);
        backfills.Locked(() => gone.RemoveAll(name => !IsStillGone(name.Key, name.Value)));

        var events = new ChangeBuffer();
        foreach (var (name, _) in gone)
            events.Add(new ChangeRecord(Operation.Truncate, Table.Former(TableName.Parse(name), keyColumns: []), default));
        foreach (var (_, gap) in gaps)
            events.AddMessage("cdc.gap"u8, Encoding.UTF8.GetBytes(gap));
        var served = await dispatcher.PlaceAsync(events, [sink], cancellationToken);
        events.Release();
        if (served.Count == 0)
            return null;

        var acknowledged = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        sinks.AfterAcknowledgement(sink, () =>
        {
            backfills.Update(ForgetSent);
            acknowledged.SetResult();
        });
        return acknowledged.Task;

        bool IsStillGone(string name, GoneName entry) => ReferenceEquals(backfills.Names.GoneFrom(sink).GetValueOrDefault(name), entry);

        void ForgetSent()
        {
            foreach (var (name, entry) in gone)
                backfills.Names.Cleared(sink, name, entry);

            // A gap whose text was replaced meanwhile stays, to be sent next.
            var waiting = backfills.Names.HistoryGapsOf(sink);
            foreach (var (name, _) in gaps.Where(waiting.Contains))
                waiting.Remove(name);
        }
    }
}
