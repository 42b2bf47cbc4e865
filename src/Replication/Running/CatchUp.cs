using Npgsql;

namespace CdcService.Replication;

/// <summary>Brings detached sinks back: each reads what it missed from a temporary copy of the slot, until it is level with the main stream.</summary>
internal sealed class CatchUp(RunContext run, SourceDatabase database, PublicationSet publications, Dispatcher main)
{
    public Task RunAsync(CancellationToken cancellationToken) => Parallel.ForEachAsync(
        run.Sinks.ToCatchUp.ReadAllAsync(CancellationToken.None),
        new ParallelOptions { MaxDegreeOfParallelism = run.Options.Sinks.Count + 1, CancellationToken = cancellationToken },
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
            run.Monitor.Sinks[route.Name].IsDetached = false;
            run.Logger.SinkRejoined(route.Name);
        }
        catch (Exception e) when (e is MissingMethodException or PostgresException { SqlState: PostgresErrorCodes.ConfigurationLimitExceeded or PostgresErrorCodes.TooManyConnections })
        {
            run.Sinks.ReplayForAll();
            throw new SourceUnavailableException(
                $"the sink {route.Name} cannot have a stream of its own to catch up ({ErrorPolicy.Describe(e)}), so the others wait while the slot is read again for it", e);
        }
    }

    private async Task StreamAsync(Route route, CancellationToken cancellationToken)
    {
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        var slot = $"cdc_catch_up_{client.Pid}";
        await client.CopySlotAsync(run.Options.Source.Slot, slot, cancellationToken);
        run.Logger.SinkCatchingUp(route.Name, route.Queued.Resume);

        using var slotStream = new SlotStream(run, database, client, slot, publications, new Dispatcher([route], TimeSpan.Zero, (_, _) => { }), sent: null);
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
