namespace CdcService.Replication;

/// <summary>One connection to the source, from the set-up to the last confirmation.</summary>
internal sealed class Session(RunContext run, SourceSetup setup)
{
    private readonly SourceOptions _source = run.Options.Source;

    /// <summary>Whether the server accepted both connections.</summary>
    public bool HasConnected { get; private set; }

    /// <summary>Returns when the run is over. Any other end is an exception.</summary>
    public async Task RunAsync(CancellationToken cancellationToken)
    {
        using var setupOrStop = run.Stop.Or(cancellationToken);
        await using var database = await SourceDatabase.ConnectAsync(_source.Connection, setupOrStop.Token);
        database.Server.RequireLogicalReplication();
        await using var client = await ReplicationClient.ConnectAsync(database, setupOrStop.Token);
        HasConnected = true;

        var source = await setup.PrepareAsync(database, client, run.Checkpointer.State, run.Sinks.Dispatcher?.Furthest ?? default, setupOrStop.Token);
        var dispatcher = run.Sinks.Begin(source.Identity, source.SlotPosition);
        if (run.UntilCaughtUp)
            run.Target ??= await database.MarkAsync(setupOrStop.Token);

        var start = dispatcher.Slowest;
        var stream = client.Start(_source.Slot, source.Publications.Names, start.Resume, streaming: run.Unstreamable is null);
        var firstRead = stream.ReadAsync();
        await HoldSlotAsync(database, client.Pid, firstRead, setupOrStop.Token);
        run.Logger.Streaming(database.Server.Database, database.Address, start.Resume, _source.Slot);

        using var assembler = new TransactionAssembler(new SpoolSpace(run.Options.StateDirectory, 8 * 1024 * 1024), start.Last);
        using var filler = new BufferFiller(database, run.Checkpointer.Catalog, dispatcher, start.Resume);
        var reader = new ChangeReader(stream, assembler, filler);
        var confirmer = new Confirmer(database, stream, _source.Slot, run.Checkpointer, token => CheckPublicationsAsync(database, source.Publications, token));
        var watchdog = new ConnectionWatchdog(database, stream, client.Pid, _source.Timeout);
        await TaskGroup.RunAsync(
            async token =>
            {
                await ReadAsync(reader, firstRead, dispatcher, token);
                await run.Stop.DrainAsync(run.Sinks, token);
                run.Logger.Stopped(await confirmer.FinishAsync(token));
            },
            [confirmer.RunAsync, watchdog.RunAsync],
            cancellationToken);
    }

    private async Task ReadAsync(ChangeReader reader, Task firstRead, Dispatcher dispatcher, CancellationToken cancellationToken)
    {
        using var reading = run.Stop.OutOfTimeOr(cancellationToken);
        try
        {
            await reader.RunAsync(firstRead, handled => handled >= run.Target || run.Stop.IsRequested, reading.Token);
        }
        catch (OperationCanceledException) when (run.Stop.IsRequested)
        {
            // There was no time to finish a transaction. What the sinks have acknowledged is confirmed, and the rest stays in the WAL.
        }
        finally
        {
            dispatcher.Interrupt();
        }
    }

    /// <summary>The server moves a start that is too early up to the slot's position, silently. So the slot is checked again once nobody else can move it.</summary>
    private async Task HoldSlotAsync(SourceDatabase database, int pid, Task firstRead, CancellationToken cancellationToken)
    {
        var backoff = new Backoff(TimeSpan.FromMilliseconds(1), TimeSpan.FromMilliseconds(200));
        var needed = run.Checkpointer.Confirmable;
        while (await SlotInfo.FindAsync(database, _source.Slot, cancellationToken) is var slot)
        {
            if (slot?.ActivePid == pid)
            {
                Continuity.CheckSlot(_source.Slot, slot, needed);
                return;
            }

            if (firstRead.IsCompleted)
            {
                await firstRead;
                if ((await SlotInfo.FindAsync(database, _source.Slot, cancellationToken))?.ActivePid != pid)
                    throw new SourceUnavailableException("the stream ended as soon as it began");
            }

            await Task.Delay(backoff.Next(), cancellationToken);
        }
    }

    /// <summary>Up to 17 a missing publication ends the stream with an error. From 18 on the server only warns, and keeps advancing.</summary>
    private async Task CheckPublicationsAsync(SourceDatabase database, PublicationSet expected, CancellationToken cancellationToken)
    {
        if (database.Server.Version >= 18)
            Continuity.CheckPublications(_source.Publication, expected.Oids, await run.Publications.FindAsync(database, cancellationToken));
    }
}
