namespace CdcService.Replication;

/// <summary>One connection to the source: the set-up, the initial snapshot, a backlog in bulk, the stream, and the last confirmation.</summary>
internal sealed class Session(RunContext run)
{
    private readonly SourceOptions _source = run.Options.Source;

    /// <summary>Whether the server accepted both connections.</summary>
    public bool HasConnected { get; private set; }

    /// <summary>Returns when the run is over. Any other end is an exception.</summary>
    public async Task RunAsync(CancellationToken cancellationToken)
    {
        using var untilStop = run.Stop.Or(cancellationToken);
        await using var database = await SourceDatabase.ConnectAsync(_source, untilStop.Token);
        database.Waits = run.Monitor.Waits;
        database.Server.RequireLogicalReplication();
        await RequireHarmlessAsync(database, untilStop.Token);
        await using var client = await ReplicationClient.ConnectAsync(database, untilStop.Token);
        HasConnected = true;

        try
        {
            await RunAsync(database, client, untilStop.Token, cancellationToken);
        }
        catch (Exception e) when (ErrorPolicy.MayBeOfSlot(e) && run.Checkpointer.State is not null)
        {
            // The slot itself says better than the server's error why it cannot be read.
            Continuity.CheckSlot(_source.Slot, await SlotInfo.FindAsync(database, _source.Slot, cancellationToken), needed: null);
            throw;
        }
        finally
        {
            run.Monitor.Waits.EndAll(except: Phase.Reconnecting);
        }
    }

    /// <summary>A service that has run before waits for the operator, or for a failover tool that sets the name only for a while.</summary>
    private async Task RequireHarmlessAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        ConnectionBudget.Require(run.Options, database.Server);
        if (ConnectionBudget.ProblemOf(run.Options, database.Server) is { } tooFew)
            run.Warnings.Once(tooFew);
        var standbys = await SynchronousStandbys.ReadAsync(database, cancellationToken);
        if (standbys.AreAskedFor)
            run.Warnings.Once(SynchronousStandbys.Warning);
        if (!standbys.WouldIncludeCdc)
            return;
        var harm = await standbys.ExplainAsync(database, cancellationToken);
        throw run.Checkpointer.State is null || run.UntilCaughtUp ? new CdcException(CdcErrorKind.Failure, harm) : new SourceUnavailableException(harm);
    }

    private async Task RunAsync(SourceDatabase database, ReplicationClient client, CancellationToken untilStop, CancellationToken cancellationToken)
    {
        var owner = new SlotOwner(run.Options, run.Checkpointer, database, run.Warnings);
        var source = await new SourceSetup(run, database, client, owner).PrepareAsync(untilStop);
        var dispatcher = await run.Sinks.BeginAsync(source);
        if (source.HasLostSlot)
            SinkResync.AfterLostSlot(run);
        var requests = new BackfillRequests(run, database, dispatcher);
        var tracker = new TableTracker(database, run, source, requests, owner);
        var sender = new ChunkSender(database, run, dispatcher);
        await owner.MarkAsync(source.Identity.SystemId, source.Identity.Epoch, untilStop);
        await tracker.LookAsync(untilStop);
        await run.Checkpointer.SaveAsync();
        run.Sinks.Connected(database.Server);
        await run.Writers.FindCommittingAsync(database, hasEarlierRun: source.NewSlot is null, untilStop);
        if (run.UntilCaughtUp)
            run.Target ??= await database.MarkAsync(untilStop);

        Func<CancellationToken, Task>[] watchers = [tracker.RunAsync, new RetentionWatch(run, database).RunAsync];
        if (source.NewSlot is { } created && run.Checkpointer.Backfills.Unsent() is [_, ..] backfills)
        {
            run.Monitor.Enter(Phase.Snapshot);
            run.Logger.SnapshotBegins(backfills.DistinctBy(backfill => backfill.Sent.Table).Count());
            dispatcher.Restart();
            await TaskGroup.RunAsync(token => new InitialSnapshot(sender, run.Checkpointer.Backfills, created.SnapshotName).RunAsync(backfills, token), watchers, untilStop);
        }

        if (source.NewSlot is not null)
            await client.EndSnapshotAsync(untilStop);
        await new BulkReader(run, database, source.Publications, dispatcher, client.Pid).RunAsync(watchers, cancellationToken);
        untilStop.ThrowIfCancellationRequested();

        using var slotStream = new SlotStream(run, database, client, _source.Slot, source.Publications, dispatcher, run.Sent);
        await HoldSlotAsync(database, client.Pid, slotStream.Reader.FirstRead, untilStop);
        run.Monitor.Enter(Phase.Streaming);
        run.Logger.Streaming(database.Server.Database, database.Address, slotStream.Start, _source.Slot);
        await slotStream.RunAsync(
            async token =>
            {
                await TaskGroup.RunAsync(
                    reading => ReadAsync(slotStream.Reader, () => IsSettled(tracker, requests), reading),
                    [
                        .. watchers, requests.SendEventsAsync, new Backfiller(database, run, dispatcher, tracker, sender).RunAsync,
                        new CatchUp(run, database, source.Publications, dispatcher).RunAsync, new SinkResync(run).RunAsync,
                        new TableEventSender(run, database, dispatcher).RunAsync,
                    ],
                    token);
                await run.Stop.DrainAsync(run.Sinks, token);
                run.Logger.Stopped(await slotStream.Confirmer.FinishAsync(token));
            },
            cancellationToken);
    }

    /// <summary>Whether all that was committed before the run's target is dealt with. An enum's label shows only when a sink writes it, so that comes first.</summary>
    private bool IsSettled(TableTracker tracker, BackfillRequests requests)
    {
        var target = run.Target.GetValueOrDefault();
        var areLabelsSeen = !run.Checkpointer.Catalog.Types.HasEnums
            || run.Options.Sinks.All(sink => run.Sinks.HasStopped(sink.Name) || run.Checkpointer.AcknowledgedBy(sink.Name).Last.Lsn >= target);
        return areLabelsSeen && tracker.IsCurrent && !requests.HasEvents && run.Sinks.AreInStep(target);
    }

    private async Task ReadAsync(ChangeReader reader, Func<bool> hasNothingPending, CancellationToken cancellationToken)
    {
        using var reading = run.Stop.ReadingOverOr(cancellationToken);
        try
        {
            await reader.RunAsync(handled => run.Stop.IsRequested || (handled.Lsn >= run.Target && hasNothingPending()), reading.Token);
        }
        catch (OperationCanceledException) when (run.Stop.IsRequested)
        {
            run.Logger.StoppingMidway();
        }
    }

    /// <summary>The server moves a start that is too early up to the slot's position, silently. So the slot is checked again once nobody else can move it.</summary>
    private async Task HoldSlotAsync(SourceDatabase database, int pid, Task firstRead, CancellationToken cancellationToken)
    {
        var backoff = new Backoff(TimeSpan.FromMilliseconds(1), TimeSpan.FromMilliseconds(200));
        while (true)
        {
            var hasAnswered = firstRead.IsCompleted;
            var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
            if (slot?.ActivePid == pid)
            {
                Continuity.CheckSlot(_source.Slot, slot, run.Checkpointer.Confirmable);
                return;
            }

            if (hasAnswered)
            {
                await firstRead;
                throw new SourceUnavailableException("the stream ended as soon as it began");
            }

            await Task.Delay(backoff.Next(), cancellationToken);
        }
    }
}
