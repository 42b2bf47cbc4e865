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

/// <summary>Takes the requests that commands leave in the state.</summary>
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

    /// <summary>The requests that have not been taken yet.</summary>
    public async Task<List<string>> ListAsync()
    {
        List<string> taken;
        lock (_events)
            taken = [.. _events.Keys];
        return [.. (await _store.RequestsAsync()).Except(taken)];
    }

    /// <summary>Plans a request's copies, against the tables as the backfill state has them.</summary>
    /// <param name="name">The request.</param>
    /// <param name="isInStep">If not, a table that is missing may yet be published, and its request waits.</param>
    public async Task AcceptAsync(string name, bool isInStep)
    {
        if (await _store.LoadAsync(name, StateJson.Default.BackfillRequest) is not { } request)
            return;
        if (request is not { Message: null, Removal: null } && options.Sinks.Any(sink => sink.Name == request.Sink))
        {
            lock (_events)
                _events[name] = request;
            _eventAdded.Raise();
            return;
        }

        var backfillState = state.Backfills;
        var tables = backfillState.Tables.Values.ToDictionary(table => table.QuotedName());
        if (!isInStep && !request.Tables.All(tables.ContainsKey))
            return;
        foreach (var quotedName in request.Tables)
        {
            var wasGone = request.Clears && ClearGoneName(quotedName, request.Sink);
            if (tables.GetValueOrDefault(quotedName) is not { } table || options.SinksOf(table, state.Catalog).Select(sink => sink.Name).Where(sink => sink == (request.Sink ?? sink)).ToList() is not [_, ..] takers)
            {
                if (!wasGone)
                    logger.Problem($"The backfill of {quotedName} is dropped: with the configuration that the service runs on, the table goes to no such sink.");
                continue;
            }

            logger.Resyncing(table.ToString(), request.Keys is { } keys ? $"{keys.Length} row(s) are to be repaired" : "it was asked for");
            backfillState.Add(takers, table.Oid, request.Clears, request.Where, keys: request.Keys);
            if (request is { Where: null, Sink: null })
                backfillState.SetDue(quotedName, null);
        }

        // A crash between the two repeats the backfill, and never forgets it.
        await checkpointer.SaveAsync();
        await _store.DeleteAsync(name);
    }

    /// <summary>Sends the messages and removals that were asked for, oldest first. A request stays in the state until its events are acknowledged.</summary>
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

    /// <summary>Has the sinks emptied that have rows under a name which no table has any more. Returns whether there is one.</summary>
    private bool ClearGoneName(string name, string? only)
    {
        var backfillState = state.Backfills;
        var holders = backfillState.Locked(() => backfillState.Names.Sinks.Where(sink => sink == (only ?? sink)).Select(backfillState.Names.GoneFrom).Where(gone => gone.ContainsKey(name)).ToList());
        backfillState.Update(() => holders.FindAll(gone => gone.GetValueOrDefault(name)?.Remedy == GoneRemedy.Due).ForEach(gone => gone[name] = new GoneName(GoneRemedy.Clear)));
        return holders.Count > 0;
    }

    private async Task<bool> TrySendAsync(BackfillRequest request, CancellationToken cancellationToken)
    {
        using var pause = await dispatcher.Gate.PauseAsync(await database.MarkAsync(cancellationToken), cancellationToken);
        var buffer = new ChangeBuffer();
        if (request.Message is { } message)
            buffer.AddMessage(Encoding.UTF8.GetBytes(message.Prefix), message.Content);
        else
            AddRemoval(buffer, options.Sinks.First(sink => sink.Name == request.Sink), request.Removal!);
        var served = await dispatcher.PlaceAsync(buffer, [request.Sink!], cancellationToken);
        buffer.Release();
        return served.Count > 0;
    }

    /// <summary>It adds nothing if the table has come or gone since the removal was asked for.</summary>
    private void AddRemoval(ChangeBuffer buffer, SinkRegistration sink, Removal removal)
    {
        var catalog = state.Catalog;
        var live = state.Backfills.Tables.Values.FirstOrDefault(table => new TableName(table.Schema, table.Name) == removal.Table && sink.Takes(table, catalog));
        if (removal.AreKeysJson)
            Array.ForEach(live is null ? [] : removal.Keys!, key => StrayKey.AddDelete(buffer, removal.Table, key));
        else if (removal.Keys is null && live is null)
            buffer.Add(new ChangeRecord(Operation.Truncate, Table.Former(removal.Table, keyColumns: []), default));
        else if (live is not null && sink.Rules.For(catalog.Describe(live))?.Table is { } shaped)
            Array.ForEach(removal.Keys ?? [], key => RowKey.AddDelete(buffer, shaped, key));
    }
}
