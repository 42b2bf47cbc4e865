using System.Text;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.ReadBack;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Requests;

/// <summary>Carries out the requests that commands leave in the state: backfills, missed messages and removals of rows.</summary>
internal sealed class BackfillRequests(
    PipelineOptions options, PipelineState state, Checkpointer checkpointer, SinkSet sinks, SourceDatabase database, Dispatcher dispatcher,
    ILogger logger)
{
    private readonly StateStore _store = state.Store;
    private readonly Dictionary<string, BackfillRequest> _events = [];
    private readonly AsyncEvent _eventAdded = new();

    public bool HasEvents
    {
        get
        {
            lock (_events)
                return _events.Count > 0;
        }
    }

    /// <summary>Lists the names of the requests that have not been accepted yet.</summary>
    public async Task<List<string>> ListAsync()
    {
        List<string> taken;
        lock (_events)
            taken = [.. _events.Keys];
        return [.. (await _store.RequestsAsync()).Except(taken)];
    }

    /// <summary>
    /// Plans a request's copies, against the tables as the backfill state has them. A request for a message or a removal
    /// is queued for <see cref="SendEventsAsync"/> instead.
    /// </summary>
    /// <param name="name">The request's name in the state.</param>
    /// <param name="isInStep">
    /// Whether the publications are up to date. If not, a table that is missing may yet be published, so its request waits.
    /// </param>
    public async Task AcceptAsync(string name, bool isInStep)
    {
        if (await _store.LoadAsync(name, StateJson.Default.BackfillRequest) is not { } request)
            return;
        var isForEvents = request.Message is not null || request.Removal is not null;
        if (isForEvents && options.Sinks.Any(sink => sink.Name == request.Sink))
        {
            lock (_events)
                _events[name] = request;
            _eventAdded.Raise();
            return;
        }

        if (request.Reindex is not null)
            ReindexRequests.Accept(options, state, request, logger);

        var backfillState = state.Backfills;
        var tables = backfillState.Tables.Values.ToDictionary(table => table.QuotedName());
        var documents = options.Documents.ToDictionary(document => Sql.Identifier(DocumentNode.Schema, document.Name));
        if (!isInStep && !request.Tables.All(name => tables.ContainsKey(name) || documents.ContainsKey(name)))
            return;
        foreach (var quotedName in request.Tables)
        {
            if (documents.TryGetValue(quotedName, out var document))
            {
                AddDocumentJobs(document.Name, request);
                continue;
            }

            var wasGone = request.Clears && ClearGoneName(quotedName, request.Sink);
            var table = tables.GetValueOrDefault(quotedName);
            var tableSinks = table is null ? [] : options.SinksOf(table, state.Catalog);
            var takers = tableSinks
                .Select(sink => sink.Name)
                .Where(sink => request.Sink is null || sink == request.Sink)
                .ToList();
            if (table is null || takers.Count == 0)
            {
                if (!wasGone)
                {
                    logger.Problem(
                        $"The backfill of {quotedName} is dropped: "
                        + "with the configuration that the service runs on, the table goes to no such sink.");
                }

                continue;
            }

            logger.Resyncing(table.ToString(), request.Keys is { } keys ? $"{keys.Length} row(s) are to be repaired" : "it was asked for");
            backfillState.Add(takers, table.Oid, request.Clears, request.Where, keys: request.Keys);
            if (request is { Where: null, Sink: null })
                backfillState.SetDue(quotedName, null);
        }

        // The copies are saved before the request is deleted, so a crash in between repeats the backfill and never loses it.
        await checkpointer.SaveAsync();
        await _store.DeleteAsync(name);
    }

    /// <summary>
    /// Sends the messages and removals that were asked for, oldest first. A request stays in the state until its events
    /// are acknowledged.
    /// </summary>
    public async Task SendEventsAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await _eventAdded.WaitUntilAsync(() => HasEvents, cancellationToken);
            KeyValuePair<string, BackfillRequest> oldest;
            lock (_events)
                oldest = _events.MinBy(message => message.Key, StringComparer.Ordinal);
            while (!await TrySendAsync(oldest.Value, cancellationToken))
                await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);

            var acknowledged = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
            sinks.AfterAcknowledgement(oldest.Value.Sink!, acknowledged.SetResult);
            await acknowledged.Task.WaitAsync(cancellationToken);
            await _store.DeleteAsync(oldest.Key);
            lock (_events)
                _events.Remove(oldest.Key);
        }
    }

    /// <summary>
    /// Plans a truncate for the sinks that have rows under a name which no table has any more, unless they keep removed
    /// rows. Returns whether any sink has rows under that name.
    /// </summary>
    private bool ClearGoneName(string name, string? only)
    {
        var backfillState = state.Backfills;
        var holders = backfillState.Locked(() => backfillState.Names.Sinks
            .Where(sink => only is null || sink == only)
            .Select(backfillState.Names.GoneFrom)
            .Where(gone => gone.ContainsKey(name))
            .ToList());
        backfillState.Update(() =>
        {
            foreach (var gone in holders)
            {
                if (gone.GetValueOrDefault(name)?.Remedy == GoneRemedy.Due)
                    gone[name] = new GoneName(GoneRemedy.Clear);
            }
        });
        return holders.Count > 0;
    }

    private void AddDocumentJobs(string document, BackfillRequest request)
    {
        var takers = options.Sinks.Where(sink => sink.ListsDocument(document) && (request.Sink ?? sink.Name) == sink.Name);
        var job = new DocumentJob(Links: request.Keys, Where: request.Where, Clears: request.Clears, IsFirst: request.Clears);
        logger.Resyncing($"{DocumentNode.Schema}.{document}", "it was asked for");
        foreach (var sink in takers)
            state.Backfills.Update(() => state.Backfills.Documents.Add(sink.Name, document, job));
    }

    private async Task<bool> TrySendAsync(BackfillRequest request, CancellationToken cancellationToken)
    {
        var mark = await database.MarkAsync(cancellationToken);
        using var pause = await dispatcher.Gate.PauseAsync(mark, cancellationToken);
        var buffer = new ChangeBuffer();
        if (request.Message is { } message)
            buffer.AddMessage(Encoding.UTF8.GetBytes(message.Prefix), message.Content);
        else
            AddRemoval(buffer, options.Sinks.First(sink => sink.Name == request.Sink), request.Removal!);
        var served = await dispatcher.PlaceAsync(buffer, [request.Sink!], cancellationToken);
        buffer.Release();
        return served.Count > 0;
    }

    /// <summary>
    /// Adds the deletes or the truncate of a removal. It adds nothing if the table has come or gone since the removal was asked for.
    /// </summary>
    private void AddRemoval(ChangeBuffer buffer, SinkRegistration sink, Removal removal)
    {
        var catalog = state.Catalog;
        var live = state.Backfills.Tables.Values
            .Where(table => new TableName(table.Schema, table.Name) == removal.Table)
            .Select(catalog.Describe)
            .Concat(state.Documents.Plans.Select(plan => plan.Table))
            .FirstOrDefault(table => new TableName(table.Schema, table.Name) == removal.Table && sink.Takes(table));
        if (removal.AreKeysJson)
        {
            if (live is null)
                return;
            foreach (var key in removal.Keys!)
                StrayKey.AddDelete(buffer, removal.Table, key);
        }
        else if (removal.Keys is null && live is null)
        {
            buffer.Add(new ChangeRecord(Operation.Truncate, Table.Former(removal.Table, keyColumns: []), default));
        }
        else if (live is not null && sink.Rules.For(live)?.Table is { } shaped)
        {
            foreach (var key in removal.Keys ?? [])
                RowKey.AddDelete(buffer, shaped, key);
        }
    }
}
