using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Status;
using CdcService.Replication.Streaming;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>
/// Brings detached sinks back to the main stream. Each reads what it missed from a temporary copy of the slot, until it
/// has caught up.
/// </summary>
internal sealed class DetachedSinks(
    SourceDatabase database, string mainSlot, StreamFactory streams, Dispatcher main, SinkSet sinks,
    PipelineMonitor monitor, ILogger logger)
{
    public Task RunAsync(CancellationToken cancellationToken)
    {
        var routes = sinks.ToCatchUp.ReadAllAsync(CancellationToken.None);
        var allAtOnce = new ParallelOptions { MaxDegreeOfParallelism = monitor.Sinks.Count + 1, CancellationToken = cancellationToken };
        return Parallel.ForEachAsync(routes, allAtOnce, RejoinAsync);
    }

    /// <summary>Whether an error means that a second stream, with its own connection and slot, is not to be had.</summary>
    private static bool PreventsOwnStream(Exception error) =>
        error is MissingMethodException
            or PostgresException { SqlState: PostgresErrorCodes.ConfigurationLimitExceeded or PostgresErrorCodes.TooManyConnections };

    private async ValueTask RejoinAsync(Route route, CancellationToken cancellationToken)
    {
        // The sink must empty its queue first, so that one that is still down takes no connection and no slot.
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
        catch (Exception e) when (PreventsOwnStream(e))
        {
            sinks.ReplayForAll();
            throw new SourceUnavailableException(
                $"the sink {route.Name} cannot have a stream of its own to catch up ({ErrorPolicy.Describe(e)}), "
                + "so the others wait while the slot is read again for it",
                e);
        }
    }

    private async Task StreamAsync(Route route, CancellationToken cancellationToken)
    {
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        var slot = $"cdc_catch_up_{client.Pid}";
        await client.CopySlotAsync(mainSlot, slot, cancellationToken);
        logger.SinkCatchingUp(route.Name, route.Queued.Resume);

        var dispatcher = new Dispatcher([route], TimeSpan.Zero, (_, _) => { });
        using var slotStream = streams.Open(client, slot, dispatcher, sent: null);
        await slotStream.RunAsync(ReadUntilAttachedAsync, cancellationToken);

        async Task ReadUntilAttachedAsync(CancellationToken token)
        {
            // The main stream moves on meanwhile, so catching up with it can take a few tries.
            do
                await slotStream.Reader.RunAsync(handled => handled >= main.Reached, token);
            while (!main.TryAttach(route));
        }
    }
}
