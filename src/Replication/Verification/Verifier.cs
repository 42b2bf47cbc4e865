using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>
/// Compares a sink with the source while both may be changing. It scans each, and then reads from a temporary copy of
/// the slot which rows changed since the sink's checkpoint. Those are in flight; every other row must be equal.
/// </summary>
internal sealed class Verifier(PipelineOptions options, SinkRegistration sink, ISinkReader reader, ILogger logger)
{
    private readonly SpoolSpace _space = options.NewSpoolSpace();

    /// <summary>Returns each table's counts, and what would mend the sink.</summary>
    public async Task<(List<ComparedTable> Tables, List<Damage> Damages)> RunAsync(Action<DifferenceKind, Table, string[]> report, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(options.Source.Connection, cancellationToken);
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        var slot = await SlotInfo.FindAsync(database, options.Source.Slot, cancellationToken);
        var copy = $"cdc_verify_{client.Pid}";

        // The copy comes first, so that it is not past the checkpoint that is read next.
        if (slot is { IsLost: false })
            await client.CopySlotAsync(slot.Name, copy, cancellationToken);
        var before = await LoadStateAsync();
        if (before.State is null || !before.State.Checkpoints.TryGetValue(sink.Name, out var checkpoint))
            throw new CdcException(CdcErrorKind.Failure, $"The sink \"{sink.Name}\" has never run, so there is nothing to verify. Run cdc run first.");
        if (before.State.Sinks?.GetValueOrDefault(sink.Name) is { State: SinkState.Stopped })
            new Notices(logger).Once($"The sink \"{sink.Name}\" has stopped. All that changed since counts as in flight, and is not compared. See cdc status.");
        Continuity.CheckSlot(options.Source.Slot, slot, checkpoint.Resume);
        var publications = Continuity.CheckPublications(
            options.Source.Publication, before.State.Source.Publications, await new Publications(options.Source, new Notices(logger)).FindAsync(database, cancellationToken));

        var sources = (await PublishedTable.ListAsync(database, publications, cancellationToken)).FindAll(table => sink.Takes(table.Schema, table.Name));
        await before.Catalog.LoadAsync(database, sources, cancellationToken);
        var tables = sources.Select(before.Catalog.Describe)
            .Select((table, index) => new ComparedTable(index, sources[index], sink.Rules.For(table)?.Table ?? table, table) { Skipped = sink.Rules.WhyNotAMirror(table) }).ToList();
        await RecentCommits.WaitForEarlierRunsAsync(database, cancellationToken);

        using var facts = new FactLog(_space);
        var source = new SourceFacts(facts, tables, sink.Rules, reader.BigNumbersAsStrings);
        await TaskGroup.AllAsync(
            [
                token => reader.ReadAsync(tables.ConvertAll(table => table.Table), new SinkContents(facts, tables), token),
                async token =>
                {
                    foreach (var table in tables.Where(table => table.Skipped is null))
                        await source.ScanAsync(database, table, options.Source.SnapshotRowsPerSecond, token);
                },
            ],
            cancellationToken);
        await ReadInFlightAsync(database, client.Start(copy, publications.Names, checkpoint.Resume, streaming: false), before.Catalog, checkpoint, new RuledSink(source, sink.Rules), cancellationToken);

        SkipUnsettled(tables, before.Book.ToSaved(), (await LoadStateAsync()).Book.ToSaved(), await PublishedTable.ListAsync(database, publications, cancellationToken));
        foreach (var group in facts.Groups())
            FactJudge.Judge(group, tables, report);
        return (tables, await RepairPlan.OfAsync(database, tables, source, cancellationToken));
    }

    private async Task<Checkpointer> LoadStateAsync()
    {
        await using var store = StateStore.For(options);
        return await Checkpointer.LoadAsync(store);
    }

    private async Task ReadInFlightAsync(SourceDatabase database, ReplicationStream stream, TableCatalog catalog, Checkpoint checkpoint, ISink changes, CancellationToken cancellationToken)
    {
        var mark = await database.MarkAsync(cancellationToken);
        using var queue = new SinkQueue(sink);
        var dispatcher = new Dispatcher([new Route(sink, queue, checkpoint)], TimeSpan.Zero, (_, _) => { });
        using var assembler = new TransactionAssembler(_space, dispatcher.Restart().Last);
        using var filler = new BufferFiller(database, catalog, dispatcher, sent: null, checkpoint.Resume);
        await TaskGroup.RunAsync(
            async token =>
            {
                await new ChangeReader(stream, assembler, filler, dispatcher.Gate, logger).RunAsync(handled => handled.Lsn >= mark, token);
                await queue.Removed.WaitUntilAsync(() => queue.IsEmpty, token);
            },
            [new SinkWorker(sink, _ => new ValueTask<ISink>(changes), queue, new SinkMonitor(sink.Name, metrics: null), (_, _) => { }, logger).RunAsync],
            cancellationToken);
    }

    /// <summary>A copy and some DDL change rows with no events, so the stream cannot say which of those are in flight.</summary>
    private void SkipUnsettled(List<ComparedTable> tables, SavedBook before, SavedBook after, List<PublishedTable> now)
    {
        var (known, current) = (before.Tables.ToDictionary(table => table.Oid), now.ToDictionary(table => table.Oid));
        foreach (var table in tables)
        {
            var source = table.Source;
            if (before.Jobs.GetValueOrDefault(sink.Name)?.Any(job => job.Table == source.Oid) == true || before.LastJobs?.GetValueOrDefault(source.Oid) != after.LastJobs?.GetValueOrDefault(source.Oid))
                table.Skipped ??= "It is being copied. Verify again when that has ended.";
            else if (before.Followed.GetValueOrDefault(sink.Name)?.GetValueOrDefault(source.QuotedName()) != source.Oid || SilentChange.Between(known[source.Oid], source).Any())
                table.Skipped ??= "It is new or was altered, and the service has not seen that yet. Verify again when it has.";
            else if (current.GetValueOrDefault(source.Oid) is not { } last || last.Fingerprint != source.Fingerprint || SilentChange.Between(source, last).Any())
                table.Skipped ??= "It was altered during the comparison. Verify again.";
        }
    }
}
