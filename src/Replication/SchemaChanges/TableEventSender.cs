using System.Text;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>Sends each sink the truncate events for names that are gone, and the records of gaps in a table's history. Each stays in the backfill state until it is acknowledged.</summary>
internal sealed class TableEventSender(BackfillState backfills, SinkSet sinks, SourceDatabase database, Dispatcher dispatcher)
{
    private const int MostEvents = 500;

    /// <summary>The sinks have a loop each, so that one that is down holds no other up.</summary>
    public Task RunAsync(CancellationToken cancellationToken) =>
        TaskGroup.AllAsync([.. sinks.Names.Select(sink => new Func<CancellationToken, Task>(token => ServeAsync(sink, token)))], cancellationToken);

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

    /// <summary>Returns a task that completes at the acknowledgement. Null if the sink is not on the main stream.</summary>
    private async Task<Task?> TrySendAsync(string sink, CancellationToken cancellationToken)
    {
        var gone = backfills.Locked(() => backfills.Names.GoneFrom(sink).Where(name => name.Value.Remedy == GoneRemedy.Clear).Take(MostEvents).ToList());
        var gaps = backfills.Locked(() => backfills.Names.HistoryGapsOf(sink).Take(MostEvents).ToList());

        // A truncate must come after every change of the table that used to have the name, and before any row of one that has taken it.
        using var pause = await dispatcher.Gate.PauseAsync(await database.MarkAsync(cancellationToken), cancellationToken);
        backfills.Locked(() => gone.RemoveAll(name => !ReferenceEquals(backfills.Names.GoneFrom(sink).GetValueOrDefault(name.Key), name.Value)));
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
            backfills.Update(() =>
            {
                gone.ForEach(name => backfills.Names.Cleared(sink, name.Key, name.Value));
                foreach (var (name, _) in gaps.Where(backfills.Names.HistoryGapsOf(sink).Contains))
                    backfills.Names.HistoryGapsOf(sink).Remove(name);
            });
            acknowledged.SetResult();
        });
        return acknowledged.Task;
    }
}
