using CdcService.Replication.Connections;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Compares a sink's destination with the state each time that the sink opens. If they do not agree, it has the
/// destination refilled, or stops the sink. No change reaches the sink before this check.
/// </summary>
/// <param name="registration">The sink.</param>
/// <param name="source">The database that the changes come from.</param>
/// <param name="state">Holds the record of what the sink has acknowledged.</param>
/// <param name="checkpointer">Saves the state.</param>
/// <param name="connected">Completes when the source has been checked, and the tables are known.</param>
/// <param name="waits">Reports a long wait to fetch unchanged values.</param>
/// <param name="logger">Logs a refill.</param>
internal sealed class SinkGuard(
    SinkRegistration registration,
    SourceOptions source,
    PipelineState state,
    Checkpointer checkpointer,
    Task<ServerInfo> connected,
    Waits waits,
    ILogger logger)
{
    private ResumingSink? _last;
    private volatile ITableSink? _tableSink;

    /// <summary>Whether the sink that is open now has been checked.</summary>
    public bool IsChecked { get; private set; }

    public bool KeepsBookmark { get; private set; }

    public SinkDocuments Documents { get; } = new(
        registration,
        state.Documents,
        (plan, job) => state.Backfills.Update(() => state.Backfills.Documents.Add(registration.Name, plan.Name, job)));

    /// <summary>The sink that is open now, if it can be reindexed.</summary>
    public ReindexingSink? Reindexing { get; private set; }

    /// <summary>Wakes the sink's worker.</summary>
    public required Action Wake { get; init; }

    private string Name => registration.Name;

    private SinkRecord Record => state.Records[Name];

    /// <summary>
    /// Opens the sink once the lease is valid. An instance that was replaced must not open a sink, since that can lock its
    /// successor out of the destination.
    /// </summary>
    public async ValueTask<ISink> OpenAsync(CancellationToken cancellationToken)
    {
        IsChecked = false;
        Reindexing = null;
        _tableSink = null;
        await state.Store.Lease.WaitAsync(cancellationToken);
        return await registration.OpenAsync(cancellationToken);
    }

    /// <summary>Checks an open sink, and returns it inside the wrappers that apply its rules and fetch its unchanged values.</summary>
    /// <exception cref="CdcException">The destination, or the source, has a gap.</exception>
    public async Task<ISink> CheckAsync(ISink sink, CancellationToken cancellationToken)
    {
        var server = await connected.WaitAsync(cancellationToken);
        var held = sink is IBookmarkSink keeper ? await CompareAsync(keeper, cancellationToken) : Bookmark.NotKept;
        KeepsBookmark = held != Bookmark.NotKept;
        state.UpdateRecord(Name, record => record with
        {
            Destination = KeepsBookmark ? record.Destination : DestinationKnowledge.Untracked,
            CheckedOn = state.LastSaved!.Source.StartedAt,
            AcceptedGap = null,
        });

        _tableSink = sink as ITableSink;
        AnnounceTables();
        if (sink is IReindexSink index && registration.NewIndexReader is not null)
        {
            var reindexing = new ReindexingSink(index, registration, source, checkpointer, Wake, logger);
            await reindexing.OpenAsync(TakenTables(), cancellationToken);
            Reindexing = reindexing;
            sink = reindexing;
        }

        var isReopened = _last is not null;
        _last = new ResumingSink(sink, KeepsBookmark ? held : null, skipsCopies: isReopened);
        sink = _last;
        if (ServerEncoding.Named(server.Encoding) is not null)
            sink = new TextCheckingSink(sink, server.Encoding);
        if (registration.Rules.Tables.Count > 0)
            sink = new RuledSink(sink, registration.Rules);
        IsChecked = true;
        sink = new CompletingSink(sink, registration, source, waits, RowFilterOf);
        if (registration.WaitsUntilVisible)
            sink = new VisibleSink(sink, Name, source, waits, logger);
        Documents.Sending(null);
        return Documents.Plans.Count > 0 ? new DocumentSink(sink, Documents, source, waits, held?.Last ?? default) : sink;

        string? RowFilterOf(Table table) => state.Backfills.Tables.GetValueOrDefault(table.Oid)?.RowFilter;
    }

    /// <summary>
    /// Moves the sink's record past a batch. Call it before the batch's checkpoint is counted, so that no checkpoint is
    /// saved without its record.
    /// </summary>
    public void Acknowledged(ChangeBatch batch) => state.UpdateRecord(Name, record => record with
    {
        Held = batch.Following(record.Held),
        Destination = KeepsBookmark ? DestinationKnowledge.Stored : record.Destination,
    });

    public void AnnounceTables() => _tableSink?.Expect(TakenTables());

    /// <summary>The tables that the sink takes now, as its rules shape them.</summary>
    private List<Table> TakenTables() => state.Backfills.Tables.Values
        .Select(state.Catalog.Describe)
        .Where(registration.Takes)
        .Concat(Documents.Plans.Select(plan => plan.Table))
        .Select(table => registration.Rules.For(table)?.Table ?? table)
        .ToList();

    /// <summary>Returns the bookmark from which the destination goes on.</summary>
    private async Task<Bookmark?> CompareAsync(IBookmarkSink sink, CancellationToken cancellationToken)
    {
        var record = Record;
        var tables = TakenTables();
        var found = await sink.ReadBookmarkAsync(record.Held.History, tables, cancellationToken);
        if (found == Bookmark.NotKept)
            return found;

        // After a crash, the destination may have recorded the gap although the state does not say so. Its bookmark then
        // has the new epoch, and the gap is not recorded twice.
        if (record.AcceptedGap is { } accepted && (found is null || found.History.Epoch != record.Held.History.Epoch))
            return await RecordGapAsync(sink, accepted, cancellationToken);
        var fault = record.FaultOf(found) ?? DoubtOf(found, sink);
        if (fault is not null)
            return await RefillAsync(sink, found, fault, cancellationToken);
        if (found is null || found == Bookmark.Unknown)
            return null;

        // A destination that is ahead of the state is normal after a crash, but the server must still have those changes.
        var furthest = found.Begun ?? found;
        var isOwnWrite = furthest.Last <= _last?.Written?.Last;
        if (furthest.Last > record.Held.Last && !isOwnWrite)
        {
            await HistoryProof.RequireAsync(
                source, state.LastSaved!.Source, furthest, record.CheckedOn, $"The sink \"{Name}\"", logger, cancellationToken);
        }

        var hasLostState = record.Destination == DestinationKnowledge.Forgotten;
        if (hasLostState && sink.CanBeRefilled && registration.Reader is not null && source.CopiesAllRows)
            state.Backfills.SetResync(Name, new ResyncJob("The state was lost, so nothing shows that the sink has every change."));
        return found with { Begun = null };
    }

    /// <summary>
    /// Treats an empty index as a fault if its sink has run before with a snapshot. Such an index is rightly empty only
    /// if its tables are empty too, and then the refill costs nothing.
    /// </summary>
    private string? DoubtOf(Bookmark? found, IBookmarkSink sink)
    {
        if (found is not null || Record.Destination != DestinationKnowledge.Untracked)
            return null;
        var shouldHaveAllRows = sink.CanBeRefilled && registration.RequiresKey && source.CopiesAllRows;
        return shouldHaveAllRows ? "is empty, though the sink has run before" : null;
    }

    private async Task<Bookmark> RefillAsync(IBookmarkSink sink, Bookmark? found, string fault, CancellationToken cancellationToken)
    {
        var cause = $"The destination of the sink \"{Name}\" {fault}.";
        if (!sink.CanBeRefilled)
        {
            throw new CdcException(
                CdcErrorKind.Gap,
                $"{cause} Nothing is written to it. Restore a copy that has those changes and restart cdc,"
                + " or accept the gap with: cdc resync");
        }

        // A sink that has stored nothing yet gets the rows from its snapshot, if it is to have them at all.
        var hasStored = Record.Destination is DestinationKnowledge.Stored or DestinationKnowledge.Untracked;
        var isOwn = Record.Destination == DestinationKnowledge.Stored || found?.History.IsSamePipeline(Record.Held.History) == true;
        var shouldHaveRows = source.CopiesAllRows || (isOwn && registration.RequiresKey);
        if (hasStored || (registration.Reader is not null && shouldHaveRows))
        {
            // The destination may have lost the beginning of a transaction that is still being sent. Those rows would count as in
            // flight and never come again, so the comparison waits for the transaction's end.
            var lastCommit = Record.Held.CommitLsn;
            var after = lastCommit == default ? default : new Lsn(lastCommit.Value + 1);
            state.Backfills.SetResync(Name, new ResyncJob(cause, MayBeShared: !isOwn, After: after));
            var remedy = registration.SharesTables ? "refilled where that overwrites nothing of others" : "refilled from the source";
            logger.Notice($"{cause} It is {remedy}, and stays in use meanwhile.");
            await checkpointer.SaveAsync();
        }
        else
        {
            logger.Notice(
                $"{cause} It may keep rows that the source does not have."
                + $" To remove them: cdc backfill --truncate --sink {Name} '*.*'");
        }

        return await RecordGapAsync(sink, cause, cancellationToken);
    }

    private async Task<Bookmark> RecordGapAsync(IBookmarkSink sink, string cause, CancellationToken cancellationToken)
    {
        // A sequence number marks a position as one that is not from the stream.
        var held = Record.Held;
        var sequence = Math.Max(1, held.Last.Sequence);
        var bookmark = held with { Last = held.Last with { Sequence = sequence } };
        await state.Store.Lease.WaitAsync(cancellationToken);
        await sink.RecordGapAsync(bookmark, cause, cancellationToken);
        state.UpdateRecord(Name, record => record with { Held = bookmark, Destination = DestinationKnowledge.Stored, AcceptedGap = null });
        return bookmark;
    }
}
