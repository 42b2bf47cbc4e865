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

    /// <summary>See <see cref="SourceObserver.ResendsIncomplete"/>.</summary>
    public bool ResendsIncomplete { get; init; }

    /// <summary>See <see cref="ResyncJob.Tables"/>.</summary>
    public uint[]? Only { get; init; }

    /// <summary>Those of the service, if it is the one that compares.</summary>
    public Waits? Waits { get; init; }

    /// <param name="report">Gets each difference.</param>
    /// <param name="cancellationToken">Cancels the comparison.</param>
    public async Task<SinkComparison> RunAsync(Action<DifferenceKind, Table, string[]> report, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        database.Waits = Waits ?? new Waits(logger);
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        var copy = $"cdc_verify_{client.Pid}";

        // The copy comes first, so that it is not past the checkpoint that is read next.
        if (await SlotInfo.FindAsync(database, options.Source.Slot, cancellationToken) is { Invalidation: null, Plugin: not null })
            await client.CopySlotAsync(options.Source.Slot, copy, cancellationToken);
        var before = await LoadCheckedStateAsync(database, client, cancellationToken);
        var publications = await new Publications(options.Source, new WarningLog(logger)).RequireAsync(database, before.LastSaved!.Source.Publications, cancellationToken);
        var sources = await ListAsync(database, publications, before.Catalog, cancellationToken);
        await before.Catalog.LoadAsync(database, sources, cancellationToken);
        var warnings = new WarningLog(logger);
        foreach (var table in sources.Where(_ => Only is null))
        {
            if (sink.WhyPassedOver(table, before.Catalog) is { } why)
                RuleCheck.WarnOfPassingOver(sink, table, why, warnings);
        }

        sources.RemoveAll(table => !sink.Takes(table, before.Catalog));
        var tables = sources.Select((published, index) => Describe(index, published, before.Catalog.Describe(published))).ToList();
        var writers = new OpenWriters();
        await writers.FindCommittingAsync(database, hasEarlierRun: true, cancellationToken);
        await writers.WaitForAsync(database, sources, cancellationToken);

        using var observations = new ObservationLog(_space);
        var backfillState = before.Backfills.ToSaved();
        var source = new SourceObserver(observations, tables, sink.Rules, reader) { ResendsIncomplete = ResendsIncomplete };
        var contents = new SinkContents(observations, tables, Only is null ? FormerNames(backfillState, sources) : [], reader.OwnsDestination) { IgnoresLeftovers = Only is not null };
        await TaskGroup.AllAsync(
            [
                token => reader.ReadAsync(tables.ConvertAll(table => table.Table), contents, token),
                async token =>
                {
                    foreach (var table in tables.Where(table => table.Skipped is null))
                        await source.ScanAsync(database, table, options.Source.SnapshotRowsPerSecond, token);
                },
            ],
            cancellationToken);

        // A row that waits to be read again holds the sink's place in the stream, so it is in flight too.
        var start = Checkpoint.At(before.LastSaved.Checkpoints[sink.Name].Resume);
        var end = await database.MarkAsync(cancellationToken);
        using (database.Waits.Begin($"The comparison of the sink \"{sink.Name}\" reads the changes that are in flight, from {start.Resume} to {end}."))
            await ReadInFlightAsync(database, client.Start(copy, publications.Names, start.Resume, streaming: false), before.Catalog, start, end, new RuledSink(source, sink.Rules), cancellationToken);

        await using var store = options.OpenStateToRead();
        var now = (await ListAsync(database, publications, before.Catalog, cancellationToken)).FindAll(table => sink.Takes(table, before.Catalog) || !backfillState.Tables.ContainsKey(table.Oid));
        SkipUnsettled(contents.Tables, backfillState, await SavedBackfillState.In(store).LoadAsync() ?? backfillState, now);
        foreach (var table in contents.Tables.Where(_ => MayBeShared && !reader.OwnsDestination))
            table.MayBeShared = true;
        foreach (var group in observations.Groups())
            RowComparer.Compare(group, contents.Tables, report);

        tables = contents.Tables.FindAll(table => table.Source is not null || table.Differences.Sum() > 0);
        return new SinkComparison(tables, await RepairPlan.OfAsync(database, tables, source, cancellationToken), end);
    }

    private async Task<List<PublishedTable>> ListAsync(SourceDatabase database, PublicationSet publications, TableCatalog catalog, CancellationToken cancellationToken)
    {
        var only = Only?.ToHashSet();
        return (await PublishedTableReader.ListAsync(database, publications, cancellationToken)).FindAll(table => only?.Contains(table.Oid) != false && sink.Lists(table, catalog));
    }

    private ComparedTable Describe(int index, PublishedTable published, Table table) =>
        new(index, published, sink.Rules.For(table)?.Table ?? table, table) { Skipped = sink.Rules.WhyNotAMirror(table) };

    private IEnumerable<TableName> FormerNames(SavedBackfillState backfillState, List<PublishedTable> sources) =>
        (backfillState.Followed.GetValueOrDefault(sink.Name)?.Keys.AsEnumerable() ?? []).Except(sources.Select(table => table.QuotedName())).Select(TableName.Parse);

    private async Task<PipelineState> LoadCheckedStateAsync(SourceDatabase database, ReplicationClient client, CancellationToken cancellationToken)
    {
        await using var store = options.OpenStateToRead();
        var saved = await PipelineState.LoadAsync(store);
        await StoredContinuity.RequireAsync(saved, options.Source, database, await client.IdentifyAsync(cancellationToken), cancellationToken);
        return saved.LastSaved?.Checkpoints.ContainsKey(sink.Name) == true
            ? saved
            : throw new CdcException(CdcErrorKind.Failure, $"The sink \"{sink.Name}\" has never run, so there is nothing to verify. Run cdc run first.");
    }

    private async Task ReadInFlightAsync(
        SourceDatabase database, ReplicationStream stream, TableCatalog catalog, Checkpoint checkpoint, Lsn mark, ISink changes, CancellationToken cancellationToken)
    {
        var recorder = new SinkRegistration(sink.Name, _ => new ValueTask<ISink>(changes));
        using var queue = new SinkQueue(sink);
        var dispatcher = new Dispatcher([new Route(sink, queue, checkpoint)], TimeSpan.Zero, (_, _) => { });
        using var assembler = new TransactionAssembler(_space, dispatcher.Restart().Last);
        using var filler = new BufferFiller(database, options.Source.Slot, catalog, dispatcher, sent: null, checkpoint.Resume);
        await TaskGroup.RunAsync(
            async token =>
            {
                await new ChangeReader(stream, assembler, filler, dispatcher.Gate, logger).RunAsync(handled => handled.Lsn >= mark, token);
                await queue.Removed.WaitUntilAsync(() => queue.IsEmpty, token);
            },
            [new SinkWorker(recorder, guard: null, queue, new SinkMonitor(sink.Name, metrics: null), (_, _) => { }, logger).RunAsync],
            cancellationToken);
    }

    /// <summary>A copy and some DDL change rows with no events, so the stream cannot say which of those are in flight.</summary>
    private void SkipUnsettled(List<ComparedTable> tables, SavedBackfillState before, SavedBackfillState after, List<PublishedTable> now)
    {
        var current = now.ToDictionary(table => table.Oid);
        var copying = (before.Jobs.GetValueOrDefault(sink.Name) ?? []).Values.Select(job => job.Table).ToHashSet();
        foreach (var table in tables)
        {
            if (table.Source is not { } source)
            {
                // A table that was created meanwhile is no leftover.
                if (now.Exists(live => (live.Schema, live.Name) == (table.Table.Schema, table.Table.Name)))
                    table.Skipped = "It is new.";
                continue;
            }

            if (copying.Contains(source.Oid) || before.LastJobs?.GetValueOrDefault(source.Oid) != after.LastJobs?.GetValueOrDefault(source.Oid))
                table.Skipped ??= "It is being copied. Verify again when that has ended.";
            else if (before.Followed.GetValueOrDefault(sink.Name)?.GetValueOrDefault(source.QuotedName()) != source.Oid || SilentChange.Between(before.Tables[source.Oid], source).Any())
                table.Skipped ??= "It is new or was altered, and the service has not seen that yet. Verify again when it has.";
            else if (current.GetValueOrDefault(source.Oid) is not { } last || last.Fingerprint != source.Fingerprint || SilentChange.Between(source, last).Any())
                table.Skipped ??= "It was altered during the comparison. Verify again.";
        }
    }
}
