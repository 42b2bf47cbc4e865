using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Status;
using CdcService.Replication.Streaming;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>Brings detached sinks back: each reads what it missed from a temporary copy of the slot, until it is level with the main stream.</summary>
internal sealed class DetachedSinks(
    SourceDatabase database, string mainSlot, StreamFactory streams, Dispatcher main, SinkSet sinks, PipelineMonitor monitor, ILogger logger)
{
    public Task RunAsync(CancellationToken cancellationToken) => Parallel.ForEachAsync(
        sinks.ToCatchUp.ReadAllAsync(CancellationToken.None),
        new ParallelOptions { MaxDegreeOfParallelism = monitor.Sinks.Count + 1, CancellationToken = cancellationToken },
        RejoinAsync);

    private async ValueTask RejoinAsync(Route route, CancellationToken cancellationToken)
    {
        // A sink that is still down costs no connection and no slot.
        await route.Queue.Removed.WaitUntilAsync(() => route.Queue.IsEmpty || route.Queue.IsClosed, cancellationToken);
        if (route.Queue.IsClosed)
            return;
        try
        {
            if (!main.TryAttach(route))
                await StreamAsync(route, cancellationToken);
            monitor.Sinks[route.Name].IsDetached = false;
            logger.SinkRejoined(route.Name);
        }
        catch (Exception e) when (e is MissingMethodException or PostgresException { SqlState: PostgresErrorCodes.ConfigurationLimitExceeded or PostgresErrorCodes.TooManyConnections })
        {
            sinks.ReplayForAll();
            throw new SourceUnavailableException(
                $"the sink {route.Name} cannot have a stream of its own to catch up ({ErrorPolicy.Describe(e)}), so the others wait while the slot is read again for it", e);
        }
    }

    private async Task StreamAsync(Route route, CancellationToken cancellationToken)
    {
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        var slot = $"cdc_catch_up_{client.Pid}";
        await client.CopySlotAsync(mainSlot, slot, cancellationToken);
        logger.SinkCatchingUp(route.Name, route.Queued.Resume);

        using var slotStream = streams.Open(client, slot, new Dispatcher([route], TimeSpan.Zero, (_, _) => { }), sent: null);
        await slotStream.RunAsync(
            async token =>
            {
                // The main stream moves on meanwhile, so drawing level can take a few tries.
                do
                    await slotStream.Reader.RunAsync(handled => handled >= main.Reached, token);
                while (!main.TryAttach(route));
            },
            cancellationToken);
    }
}
