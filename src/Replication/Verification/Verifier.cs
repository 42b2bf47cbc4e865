using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.ReadBack;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;
using CdcService.Replication.Streaming;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Verification;

/// <summary>
/// Compares a sink with the source while both may be changing. It scans each, and then reads from a temporary copy of
/// the slot which rows changed since the sink's checkpoint. Those are in flight; every other row must be equal.
/// </summary>
internal sealed class Verifier(PipelineOptions options, SinkRegistration sink, ISinkReader reader, ILogger logger)
{
    private readonly SpoolSpace _space = options.NewSpoolSpace();

    /// <summary>See <see cref="ResyncJob.MayBeShared"/>.</summary>
    public bool MayBeShared { get; init; }

    /// <summary>See <see cref="SinkContents.IsUnattended"/>.</summary>
    public bool IsUnattended { get; init; }

    /// <summary>See <see cref="SourceObserver.ResendsIncomplete"/>.</summary>
    public bool ResendsIncomplete { get; init; }

    /// <summary>See <see cref="ResyncJob.Tables"/>.</summary>
    public uint[]? Only { get; init; }

    /// <summary>Where the service reports what it waits for. Null unless the service itself is comparing.</summary>
    public Waits? Waits { get; init; }

    /// <param name="report">Gets each difference.</param>
    /// <param name="cancellationToken">Cancels the comparison.</param>
    public async Task<SinkComparison> RunAsync(Action<DifferenceKind, Table, string[]> report, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        database.Waits = Waits ?? new Waits(logger);
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        var copy = $"cdc_verify_{client.Pid}";

        // The slot is copied before the state is read, so that the copy cannot be past the checkpoint in that state.
        if (await SlotInfo.FindAsync(database, options.Source.Slot, cancellationToken) is { Invalidation: null, Plugin: not null })
            await client.CopySlotAsync(options.Source.Slot, copy, cancellationToken);
        var before = await LoadCheckedStateAsync(database, client, cancellationToken);
        var publications = await new Publications(options.Source, new WarningLog(logger))
            .RequireAsync(database, before.LastSaved!.Source.Publications, cancellationToken);
        var sources = await ListAsync(database, publications, before.Catalog, cancellationToken);
        await before.Catalog.LoadAsync(database, sources, cancellationToken);
        if (Only is null)
            WarnOfPassedOver(sources, before.Catalog);

        sources.RemoveAll(table => !sink.Takes(table, before.Catalog));
        var tables = sources
            .Select((published, index) => Describe(index, published, before.Catalog.Describe(published)))
            .ToList();
        if (Only is null)
            await ComparedDocuments.AddAsync(options, sink, database, publications, before, tables, cancellationToken);
        var writers = new OpenWriters();
        await writers.FindCommittingAsync(database, hasEarlierRun: true, cancellationToken);
        var joined = before.Documents.Plans.SelectMany(plan => plan.Nodes, (_, node) => node.Source);
        await writers.WaitForAsync(database, [.. sources, .. joined], cancellationToken);

        using var observations = new ObservationLog(_space);
        var backfillState = before.Backfills.ToSaved();
        var source = new SourceObserver(observations, tables, sink.Rules, reader) { ResendsIncomplete = ResendsIncomplete };
        var formerNames = Only is null ? FormerNames(backfillState, sources) : [];
        var contents = new SinkContents(observations, tables, formerNames, reader.OwnsDestination)
        {
            IgnoresLeftovers = Only is not null,
            IsUnattended = IsUnattended,
        };
        await reader.PrepareAsync(tables.ConvertAll(table => table.Table), cancellationToken);
        await ScanBothAsync(database, tables, source, contents, cancellationToken);

        // A row that waits to be read again holds back the sink's resume position, so starting there counts it as in flight too.
        var start = Checkpoint.At(before.LastSaved.Checkpoints[sink.Name].Resume);
        var end = await database.MarkAsync(cancellationToken);
        var wait = $"The comparison of the sink \"{sink.Name}\" reads the changes that are in flight, from {start.Resume} to {end}.";
        using (database.Waits.Begin(wait))
        {
            var stream = client.Start(copy, publications.Names, start.Resume, streaming: false);
            var documents = new SinkDocuments(sink, before.Documents, (plan, _) => ComparedDocuments.SkipChanging(tables, plan));
            await ReadInFlightAsync(database, stream, before.Catalog, start, end, source, documents, cancellationToken);
        }

        await using var store = options.OpenStateToRead();
        var listed = await ListAsync(database, publications, before.Catalog, cancellationToken);
        var now = listed.FindAll(table => sink.Takes(table, before.Catalog) || !backfillState.Tables.ContainsKey(table.Oid));
        var backfillStateNow = await SavedBackfillState.In(store).LoadAsync() ?? backfillState;
        SkipUnsettled(contents.Tables, backfillState, backfillStateNow, now);
        ComparedDocuments.SkipUnsettled(sink.Name, tables, backfillState, backfillStateNow);
        foreach (var table in contents.Tables)
            table.MayBeShared |= MayBeShared && !reader.OwnsDestination;
        foreach (var group in observations.Groups())
            RowComparer.Compare(group, contents.Tables, report);

        // A table that only the sink has is reported only if it still has rows.
        tables = contents.Tables.FindAll(table => table.QuotedName is not null || table.Differences.Sum() > 0);
        var damages = await RepairPlan.OfAsync(database, tables, source, cancellationToken);
        return new SinkComparison(tables, damages, end);
    }

    private void WarnOfPassedOver(List<PublishedTable> sources, TableCatalog catalog)
    {
        var warnings = new WarningLog(logger);
        foreach (var table in sources)
        {
            if (sink.WhyPassedOver(table, catalog) is { } why)
                RuleCheck.WarnOfPassingOver(sink, table, why, warnings);
        }
    }

    /// <summary>Reads the sink and scans the source at the same time.</summary>
    private Task ScanBothAsync(
        SourceDatabase database,
        List<ComparedTable> tables,
        SourceObserver source,
        SinkContents contents,
        CancellationToken cancellationToken)
    {
        return TaskGroup.AllAsync([ReadSinkAsync, ScanSourceAsync], cancellationToken);

        Task ReadSinkAsync(CancellationToken token) => reader.ReadAsync(tables.ConvertAll(table => table.Table), contents, token);

        async Task ScanSourceAsync(CancellationToken token)
        {
            foreach (var table in tables.Where(table => table.Skipped is null))
            {
                var rate = options.Source.SnapshotRowsPerSecond;
                if (table.Document is null)
                    await source.ScanAsync(database, table, rate, token);
                else
                    await source.ScanDocumentsAsync(database, table, rate, token);
            }
        }
    }

    private async Task<List<PublishedTable>> ListAsync(
        SourceDatabase database, PublicationSet publications, TableCatalog catalog, CancellationToken cancellationToken)
    {
        var only = Only?.ToHashSet();
        var published = await PublishedTableReader.ListAsync(database, publications, cancellationToken);
        return published.FindAll(table => only?.Contains(table.Oid) != false && sink.Lists(table, catalog));
    }

    private ComparedTable Describe(int index, PublishedTable published, Table table) =>
        new(index, published, sink.Rules.For(table)?.Table ?? table, table) { Skipped = sink.Rules.WhyNotAMirror(table) };

    /// <summary>Returns the names under which the sink once took a table, and which none of its present tables has.</summary>
    private IEnumerable<TableName> FormerNames(SavedBackfillState backfillState, List<PublishedTable> sources)
    {
        var followed = backfillState.Followed.GetValueOrDefault(sink.Name) ?? [];
        return followed.Keys
            .Except(sources.Select(table => table.QuotedName()))
            .Select(TableName.Parse);
    }

    private async Task<PipelineState> LoadCheckedStateAsync(
        SourceDatabase database, ReplicationClient client, CancellationToken cancellationToken)
    {
        await using var store = options.OpenStateToRead();
        var saved = await PipelineState.LoadAsync(store);
        var identity = await client.IdentifyAsync(cancellationToken);
        await StoredContinuity.RequireAsync(saved, options.Source, database, identity, cancellationToken);
        if (saved.LastSaved?.Checkpoints.ContainsKey(sink.Name) != true)
        {
            throw new CdcException(
                CdcErrorKind.Failure, $"The sink \"{sink.Name}\" has never run, so there is nothing to verify. Run cdc run first.");
        }

        return saved;
    }

    /// <summary>
    /// Gives <paramref name="observer"/> what the sink would be sent from its checkpoint up to <paramref name="mark"/>,
    /// through a delivery path of its own.
    /// </summary>
    private async Task ReadInFlightAsync(
        SourceDatabase database,
        ReplicationStream stream,
        TableCatalog catalog,
        Checkpoint checkpoint,
        Lsn mark,
        SourceObserver observer,
        SinkDocuments documents,
        CancellationToken cancellationToken)
    {
        ISink changes = new RuledSink(observer, sink.Rules);
        if (documents.Plans.Count > 0)
            changes = new DocumentSink(changes, documents, options.Source, database.Waits, held: default);
        var recorder = new SinkRegistration(sink.Name, _ => new ValueTask<ISink>(changes));
        using var queue = new SinkQueue(sink);
        var route = new Route(sink, queue, checkpoint) { Documents = documents };
        var dispatcher = new Dispatcher([route], TimeSpan.Zero, (_, _) => { });
        using var assembler = new TransactionAssembler(_space, dispatcher.Restart().Last);
        using var filler = new BufferFiller(database, options.Source.Slot, catalog, dispatcher, sent: null, checkpoint.Resume);
        var monitor = new SinkMonitor(sink.Name, metrics: null);
        var worker = new SinkWorker(recorder, guard: null, queue, monitor, (_, _) => { }, logger);
        await TaskGroup.RunAsync(ReadToMarkAsync, [worker.RunAsync], cancellationToken);

        async Task ReadToMarkAsync(CancellationToken token)
        {
            var changeReader = new ChangeReader(stream, assembler, filler, dispatcher.Gate, logger);
            await changeReader.RunAsync(handled => handled.Lsn >= mark, token);
            await queue.Removed.WaitUntilAsync(() => queue.IsEmpty, token);
        }
    }

    /// <summary>
    /// Skips the tables that are being copied or were altered. A copy and some DDL change rows without events, so the
    /// stream cannot say which of their rows are in flight.
    /// </summary>
    private void SkipUnsettled(List<ComparedTable> tables, SavedBackfillState before, SavedBackfillState after, List<PublishedTable> now)
    {
        var current = now.ToDictionary(table => table.Oid);
        var jobs = before.Jobs.GetValueOrDefault(sink.Name) ?? [];
        var copying = jobs.Values.Select(job => job.Table).ToHashSet();
        foreach (var table in tables.Where(table => table.Document is null))
        {
            if (table.Source is not { } source)
            {
                // The sink's rows are not leftovers if their table was created during the comparison.
                if (now.Exists(live => (live.Schema, live.Name) == (table.Table.Schema, table.Table.Name)))
                    table.Skipped = "It is new.";
                continue;
            }

            if (IsBeingCopied(source))
                table.Skipped ??= "It is being copied. Verify again when that has ended.";
            else if (IsUnseenByService(source))
                table.Skipped ??= "It is new or was altered, and the service has not seen that yet. Verify again when it has.";
            else if (WasAlteredMeanwhile(source))
                table.Skipped ??= "It was altered during the comparison. Verify again.";
        }

        // A different last job shows a copy that was planned during the comparison, even if it has ended.
        bool IsBeingCopied(PublishedTable source) =>
            copying.Contains(source.Oid)
            || before.LastJobs?.GetValueOrDefault(source.Oid) != after.LastJobs?.GetValueOrDefault(source.Oid);

        bool IsUnseenByService(PublishedTable source) =>
            before.Followed.GetValueOrDefault(sink.Name)?.GetValueOrDefault(source.QuotedName()) != source.Oid
            || SilentChange.Between(before.Tables[source.Oid], source).Any();

        bool WasAlteredMeanwhile(PublishedTable source) =>
            current.GetValueOrDefault(source.Oid) is not { } last
            || last.Fingerprint != source.Fingerprint
            || SilentChange.Between(source, last).Any();
    }
}
