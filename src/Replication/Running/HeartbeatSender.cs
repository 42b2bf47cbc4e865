using System.Text;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>Sends a heartbeat to each sink that asks for one, as soon as the stream begins and then at its interval.</summary>
internal sealed class HeartbeatSender(
    IEnumerable<SinkRegistration> registrations, SinkSet sinks, SourceDatabase database, Dispatcher dispatcher, WarningLog warnings)
{
    public IEnumerable<Func<CancellationToken, Task>> Jobs => registrations
        .Where(sink => sink.Heartbeat is not null)
        .Select(sink => new Func<CancellationToken, Task>(token => RunAsync(sink.Name, sink.Heartbeat!, token)));

    private async Task RunAsync(string sink, Heartbeat heartbeat, CancellationToken cancellationToken)
    {
        while (true)
        {
            var interval = Task.Delay(heartbeat.Interval, cancellationToken);
            if (heartbeat.Query is { } query)
                await TryQueryAsync(sink, query, cancellationToken);

            // The next one waits for this one, so that heartbeats never fill the buffer of a sink that is down.
            if (dispatcher.Serves(sink) && await TryPlaceAsync(sink, cancellationToken) is { } acknowledged)
                await acknowledged.WaitAsync(cancellationToken);
            await interval;
        }
    }

    /// <summary>Returns a task that completes when the sink has the heartbeat, or null if the sink is not on the main stream.</summary>
    private async Task<Task?> TryPlaceAsync(string sink, CancellationToken cancellationToken)
    {
        using var pause = await dispatcher.Gate.PauseAsync(notBefore: default, cancellationToken);
        var events = new ChangeBuffer();
        events.AddMessage(Change.HeartbeatPrefix, Encoding.UTF8.GetBytes($"{DateTime.UtcNow:O}"));
        var served = await dispatcher.PlaceAsync(events, [sink], cancellationToken);
        events.Release();
        if (served.Count == 0)
            return null;
        var acknowledged = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        sinks.AfterAcknowledgement(sink, acknowledged.SetResult);
        return acknowledged.Task;
    }

    private async Task TryQueryAsync(string sink, string query, CancellationToken cancellationToken)
    {
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            await connection.ExecuteBrieflyAsync($"set local statement_timeout = '10s'; {query}\n;", "2s", cancellationToken);
        }
        catch (PostgresException e)
        {
            warnings.Once($"The heartbeat query of the sink \"{sink}\" fails: {e.MessageText}. Correct it, or the role's rights.");
        }
    }
}
