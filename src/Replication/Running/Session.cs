using CdcService.Replication.Backlogs;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Replication.Streaming;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Running;

/// <summary>
/// What a run does on each connection to the source: connect, prove continuity, snapshot, catch up, stream and drain.
/// <see cref="Reconnector"/> runs it again when a connection is lost.
/// </summary>
internal sealed class Session(
    PipelineOptions options, PipelineState state, Checkpointer checkpointer, SinkSet sinks, StopCondition stop,
    JobFactory jobFactory, PipelineMonitor monitor, WarningLog warnings)
{
    private readonly SourceOptions _source = options.Source;
    private readonly ILogger _logger = warnings.Logger;
    private readonly MethodChooser _chooser = new(options.TrialTime, TimeProvider.System)
    {
        Preferred = options.PrefersBulk ? ReadingMethod.Bulk : null,
    };

    private bool _hasPlannedSnapshot;

    /// <summary>Whether the server has accepted both the ordinary and the replication connection at some time in this run.</summary>
    public bool HasConnected { get; private set; }

    /// <summary>
    /// Whether the server may send a large transaction before it commits. This is off for the connection that follows a
    /// <see cref="StreamingUnsafeException"/>.
    /// </summary>
    public bool StreamsOpenTransactions { get; set; } = true;

    private bool MayReadInBulk => _source is { BulkReadBytes: > 0, IsTemporary: false } && StreamsOpenTransactions;

    /// <summary>Returns only when the whole run is over. A session that ends in any other way throws.</summary>
    public async Task RunAsync(CancellationToken cancellationToken)
    {
        using var untilStop = stop.Or(cancellationToken);
        await using var database = await SourceDatabase.ConnectAsync(_source, untilStop.Token);
        await using var client = await ConnectAsync(database, untilStop.Token);
        try
        {
            var connection = await ProveContinuityAsync(database, client, untilStop.Token);
            await SnapshotAsync(connection, untilStop.Token);
            await CatchUpAsync(connection, cancellationToken);
            untilStop.Token.ThrowIfCancellationRequested();
            await StreamAsync(connection, untilStop.Token, cancellationToken);
        }
        catch (Exception e) when (ErrorPolicy.MayBeOfSlot(e) && state.LastSaved is not null)
        {
            // The slot's own state explains why it cannot be read better than the server's error does.
            var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
            Continuity.CheckSlot(_source.Slot, slot, needed: null);
            throw;
        }
        finally
        {
            monitor.Waits.EndAll(except: PipelinePhase.Reconnecting);
        }
    }

    /// <summary>Opens the replication connection, once it is known that this cannot hold up the application's commits.</summary>
    private async Task<ReplicationClient> ConnectAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        database.Waits = monitor.Waits;
        monitor.Database = DatabaseStatus.Of(database);
        database.Server.RequireLogicalReplication();
        await RequireHarmlessAsync(database, cancellationToken);
        var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        HasConnected = true;
        return client;
    }

    /// <summary>
    /// Shows that the source can go on where the state ends, or sets up a first run. After that, the sinks may check
    /// their own side for a gap.
    /// </summary>
    private async Task<Connection> ProveContinuityAsync(
        SourceDatabase database, ReplicationClient client, CancellationToken cancellationToken)
    {
        await NeededTables.ApplyAsync(options, state, database, cancellationToken);
        var owner = new SlotOwner(options, state, database, warnings);
        var setup = new SourceSetup(database, client, options, state, sinks, jobFactory.Publications, owner, warnings);
        var source = await setup.PrepareAsync(cancellationToken);
        var dispatcher = await sinks.BeginAsync(source);
        var streams = new StreamFactory(database, source.Publications, options, state.Catalog, checkpointer, _logger)
        {
            StreamsOpenTransactions = StreamsOpenTransactions,
        };
        var jobs = jobFactory.Create(database, source, owner, streams, dispatcher);
        if (source.HasLostSlot)
            jobs.Resync.AfterLostSlot();

        await owner.MarkAsync(source.Identity.SystemId, source.Identity.Epoch, cancellationToken);
        await jobs.Tracker.LookAsync(cancellationToken);
        await jobs.Documents.LookAsync(cancellationToken);
        if (_source.Snapshot == SnapshotMode.Always && !_hasPlannedSnapshot)
            PlanSnapshot();
        await checkpointer.SaveAsync();
        sinks.Connected(database.Server);
        await jobFactory.Writers.FindCommittingAsync(database, hasEarlierRun: source.NewSlot is null, cancellationToken);
        if (stop.UntilCaughtUp)
            stop.Target ??= await database.MarkAsync(cancellationToken);
        return new Connection(database, client, source.NewSlot, streams, dispatcher, jobs);
    }

    /// <summary>Plans a copy of each table for each sink that is not already waiting for one.</summary>
    private void PlanSnapshot()
    {
        var backfills = state.Backfills;
        backfills.Update(() =>
        {
            var planned = backfills.Unsent().Select(backfill => (backfill.Sink, backfill.Sent.Table)).ToHashSet();
            foreach (var table in backfills.Tables.Values)
            {
                var readers = options.SinksOf(table, state.Catalog)
                    .Where(sink => !sink.Rules.Skips(Operation.Read, table: null) && !planned.Contains((sink.Name, table.Oid)));
                backfills.Add(readers.Select(sink => sink.Name), table.Oid, clears: false);
            }

            foreach (var plan in state.Documents.Plans)
            {
                var readers = options.Sinks.Where(sink => sink.ListsDocument(plan.Name));
                foreach (var sink in readers.Where(sink => !sink.Rules.Skips(Operation.Read, plan.Table)))
                    backfills.Documents.Add(sink.Name, plan.Name, new DocumentJob(IsFirst: true));
            }
        });
        _hasPlannedSnapshot = true;
    }

    /// <summary>Copies the tables as they were at the start of a slot that was created just now.</summary>
    private async Task SnapshotAsync(Connection connection, CancellationToken cancellationToken)
    {
        if (connection.NewSlot is not { } slot)
            return;
        if (state.Backfills.Unsent() is [_, ..] backfills)
        {
            monitor.Enter(PipelinePhase.Snapshot);
            var tableCount = backfills.DistinctBy(backfill => backfill.Sent.Table).Count();
            _logger.SnapshotBegins(tableCount);
            connection.Dispatcher.Restart();
            await TaskGroup.RunAsync(
                token => connection.Jobs.Snapshot.RunAsync(backfills, slot.SnapshotName, token),
                connection.Jobs.Watchers,
                cancellationToken);
        }

        await connection.Client.EndSnapshotAsync(cancellationToken);
    }

    /// <summary>Reads a large backlog in bulk, unless the stream has proved faster.</summary>
    private Task CatchUpAsync(Connection connection, CancellationToken cancellationToken)
    {
        if (!MayReadInBulk || _chooser.Preferred == ReadingMethod.Stream)
            return Task.CompletedTask;
        var reader = new BulkReader(
            connection.Database, options, connection.Streams, connection.Dispatcher, sinks, checkpointer, stop, monitor, _logger)
        {
            SenderPid = connection.Client.Pid,
            Sent = jobFactory.Sent,
            Chooser = _chooser,
        };
        return reader.RunAsync(connection.Jobs.Watchers, cancellationToken);
    }

    private async Task StreamAsync(Connection connection, CancellationToken untilStop, CancellationToken cancellationToken)
    {
        var database = connection.Database;
        using var stream = connection.Streams.Open(connection.Client, _source.Slot, connection.Dispatcher, jobFactory.Sent);
        await HoldSlotAsync(database, connection.Client.Pid, stream.Reader.FirstRead, untilStop);
        monitor.Enter(PipelinePhase.Streaming);
        _logger.Streaming(database.Server.Database, database.Address, stream.Start, _source.Slot);
        await stream.RunAsync(ReadAndDrainAsync, cancellationToken);

        async Task ReadAndDrainAsync(CancellationToken token)
        {
            var jobs = connection.Jobs;
            await TaskGroup.RunAsync(reading => ReadAsync(stream.Reader, jobs, reading), [.. jobs.BesideStream, WatchBacklogAsync], token);
            await DrainAsync(stream, token);
        }

        Task WatchBacklogAsync(CancellationToken token)
        {
            var watch = new BacklogWatch(database, options, state.Backfills, connection.Dispatcher, stream.Reader, _chooser);
            return MayReadInBulk ? watch.RunAsync(stop.Target, token) : Task.CompletedTask;
        }
    }

    /// <summary>Waits for the sinks to acknowledge what they have, and confirms that to the server.</summary>
    private async Task DrainAsync(SlotStream stream, CancellationToken cancellationToken)
    {
        await stop.DrainAsync(sinks, cancellationToken);
        var confirmed = await stream.Confirmer.FinishAsync(cancellationToken);
        _logger.Stopped(confirmed);
    }

    private async Task ReadAsync(ChangeReader reader, SessionJobs jobs, CancellationToken cancellationToken)
    {
        using var reading = stop.ReadingOverOr(cancellationToken);
        try
        {
            await reader.RunAsync(handled => stop.IsRequested || HasCaughtUp(handled.Lsn), reading.Token);
        }
        catch (OperationCanceledException) when (stop.IsRequested)
        {
            _logger.StoppingMidway();
        }

        // A run that goes on until it is stopped has no target, and a comparison with null is false.
        bool HasCaughtUp(Lsn handled) => handled >= stop.Target && IsSettled(jobs);
    }

    /// <summary>Whether all that was committed before the run's target is dealt with.</summary>
    private bool IsSettled(SessionJobs jobs)
    {
        var target = stop.Target.GetValueOrDefault();

        // An enum's label, the loss of an index and a change of many documents are noticed only when a sink writes, and may call
        // for more work. So those sinks must have written everything before it makes sense to ask whether any work is left.
        var hasEnums = state.Catalog.Types.HasEnums;
        var isAllNoticed = options.Sinks
            .Where(sink => hasEnums || sink.RequiresKey || sink.MayTakeDocuments)
            .All(sink => HasFinishedWriting(sink.Name));
        var isPlanned = jobs.Tracker.IsCurrent && jobs.Documents.IsCurrent;
        return isAllNoticed && isPlanned && !jobs.Requests.HasEvents && sinks.AreInStep(target);

        bool HasFinishedWriting(string sink) => sinks.HasStopped(sink) || checkpointer.AcknowledgedBy(sink).Last.Lsn >= target;
    }

    /// <summary>
    /// Checks the connection limit, and refuses to stream if the server would take cdc for a synchronous standby without
    /// having been told to by name.
    /// </summary>
    private async Task RequireHarmlessAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        ConnectionBudget.Require(options, database.Server);
        if (ConnectionBudget.ProblemOf(options, database.Server) is { } tooFew)
            warnings.Once(tooFew);

        var standbys = await SynchronousStandbys.ReadAsync(database, cancellationToken);
        if (standbys.AreAskedFor)
            warnings.Once(SynchronousStandbys.Warning);
        if (!standbys.WouldIncludeCdc)
            return;

        var harm = await standbys.ExplainAsync(database, cancellationToken);
        if (state.LastSaved is null || stop.UntilCaughtUp)
            throw new CdcException(CdcErrorKind.Failure, harm);

        // A service that has run before keeps trying. The operator may correct the setting, or a failover tool may have
        // set it only for a while.
        throw new SourceUnavailableException(harm);
    }

    /// <summary>
    /// Waits until this session's walsender holds the slot, so that nobody else can move it, and then checks the slot
    /// again. If the slot had moved past the requested start, the server would silently start at the slot's position.
    /// </summary>
    private async Task HoldSlotAsync(SourceDatabase database, int pid, Task firstRead, CancellationToken cancellationToken)
    {
        var backoff = new Backoff(TimeSpan.FromMilliseconds(1), TimeSpan.FromMilliseconds(200));
        while (true)
        {
            var hasAnswered = firstRead.IsCompleted;
            var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
            if (slot?.ActivePid == pid)
            {
                Continuity.CheckSlot(_source.Slot, slot, checkpointer.Confirmable);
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

    /// <summary>What connecting and proving continuity produce for the later phases.</summary>
    private sealed record Connection(
        SourceDatabase Database, ReplicationClient Client, CreatedSlot? NewSlot, StreamFactory Streams,
        Dispatcher Dispatcher, SessionJobs Jobs);
}
