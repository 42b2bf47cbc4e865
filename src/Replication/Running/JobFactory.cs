using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Delivery;
using CdcService.Replication.Documents;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.Requests;
using CdcService.Replication.SchemaChanges;
using CdcService.Replication.Snapshots;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Replication.Streaming;
using CdcService.Replication.Verification;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Running;

/// <summary>The jobs of one connection.</summary>
/// <param name="Tracker">Follows the catalog.</param>
/// <param name="Documents">Plans the joined documents.</param>
/// <param name="Requests">Takes the requests that commands leave in the state.</param>
/// <param name="Resync">Compares and repairs the sinks that need it.</param>
/// <param name="Snapshot">Copies the tables for a new slot.</param>
/// <param name="Watchers">The jobs that run during the snapshot, the bulk reading and the stream alike.</param>
/// <param name="BesideStream">All the jobs that run beside the stream, the watchers included.</param>
internal sealed record SessionJobs(
    TableTracker Tracker, DocumentTracker Documents, BackfillRequests Requests, SinkResync Resync, InitialSnapshot Snapshot,
    Func<CancellationToken, Task>[] Watchers, Func<CancellationToken, Task>[] BesideStream);

/// <summary>Wires up each connection's jobs, and keeps what they must remember from one connection to the next.</summary>
internal sealed class JobFactory(
    PipelineOptions options, PipelineState state, Checkpointer checkpointer, SinkSet sinks, BackfillMeter meter,
    PipelineMonitor monitor, WarningLog warnings, bool untilCaughtUp)
{
    private readonly SourceOptions _source = options.Source;
    private readonly ILogger _logger = warnings.Logger;
    private readonly RateLimit _rate = new(options.Source.SnapshotRowsPerSecond);

    /// <summary>It is made on first use, because the first connection may still choose the source's tables.</summary>
    public Publications Publications => field ??= new(_source, warnings, state.Catalog);

    public RecentCommits Sent { get; } = new();

    public OpenWriters Writers { get; } = new();

    public SessionJobs Create(
        SourceDatabase database, PreparedSource source, SlotOwner owner, StreamFactory streams, Dispatcher dispatcher)
    {
        var backfills = state.Backfills;
        var requests = new BackfillRequests(options, state, checkpointer, sinks, database, dispatcher, _logger);
        var tracker = NewTracker(database, source, owner, requests);
        var retention = new RetentionWatch(database, _source, state, monitor, _logger);

        var sizer = new ChunkSizer(_source.SnapshotRowsPerSecond);
        var planner = new ChunkPlanner(backfills, state.Catalog, _source.SnapshotWorkers, sizer);
        var reader = new ChunkReader(database, backfills, planner, _rate, meter, monitor.Metrics);
        var sender = new ChunkSender(backfills, dispatcher, sinks, warnings);
        var snapshot = new InitialSnapshot(backfills, planner, reader, sender);
        var backfiller = new Backfiller(database, backfills, dispatcher, tracker, planner, reader, sender, Sent, Writers, _logger)
        {
            FailsOnRefusal = untilCaughtUp,
        };

        var detached = new DetachedSinks(database, _source.Slot, streams, dispatcher, sinks, monitor, _logger);
        var resync = new SinkResync(options, state, checkpointer, sinks, monitor.Waits, _logger);
        var reindexes = options.Sinks.Select(sink => new SinkReindex(sink, state, checkpointer, sinks, resync, _logger));
        var tableEvents = new TableEventSender(backfills, sinks, database, dispatcher);
        var heartbeats = new HeartbeatSender(options.Sinks, sinks, database, dispatcher, warnings);
        var documents = new DocumentTracker(options, state, database, warnings);
        var documentJobs = new DocumentJobRunner(options, state, sinks, database, dispatcher, Writers, warnings);
        Func<CancellationToken, Task>[] watchers = options.Documents.Count > 0
            ? [tracker.RunAsync, retention.RunAsync, documents.RunAsync]
            : [tracker.RunAsync, retention.RunAsync];
        Func<CancellationToken, Task>[] besideStream =
        [
            .. watchers, requests.SendEventsAsync, backfiller.RunAsync, detached.RunAsync, resync.RunAsync, tableEvents.RunAsync,
            .. heartbeats.Jobs, .. documentJobs.Jobs,
            .. reindexes.Select(reindex => new Func<CancellationToken, Task>(reindex.RunAsync)),
        ];
        return new SessionJobs(tracker, documents, requests, resync, snapshot, watchers, besideStream);
    }

    private TableTracker NewTracker(SourceDatabase database, PreparedSource source, SlotOwner owner, BackfillRequests requests)
    {
        var repairs = new Repairs(_source, state, _logger);
        var review = new EvidenceReview(options, state, checkpointer, sinks, repairs);
        var planner = new RepairPlanner(options, state, repairs, review, source, warnings);
        var tables = new TableRefresher(database, _source, state, Publications, source, owner, repairs, planner, warnings);
        return new TableTracker(database, _source, state, checkpointer, tables, review, requests, Sent, Writers)
        {
            UntilCaughtUp = untilCaughtUp,
            Refreshed = sinks.AnnounceTables,
        };
    }
}
