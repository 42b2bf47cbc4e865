using System.Net;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

// A reindex builds each table a second index, and then turns the table's name into an alias of that one.
internal sealed partial class ElasticsearchSink : IReindexSink
{
    // The stems of the names that this sink writes. It deletes no index that has another.
    private readonly HashSet<string> _stems = [];

    // The latest shape of each table that this sink has met, by its live name.
    private readonly Dictionary<string, Table> _tables = [];
    private NewIndexes? _new;

    public async ValueTask<string?> WhyReindexAsync(Table table, CancellationToken cancellationToken)
    {
        Own(table);
        var name = _new?.NameOf(table) ?? _names.Of(table);
        if (await StoredIndex.ReadAsync(_client, name, cancellationToken) is not { } stored)
            return null;
        if ((stored.WhyNotFor(table) ?? stored.WhyBlocked()) is not null)
            return null;

        // A write to an index that has just been deleted makes the server create it, and guess its mappings.
        if (_new is not null && stored.Mark is null && await Searches.HasDocumentsAsync(_client, name, cancellationToken))
            return $"The new index {name} was deleted.";
        var plan = await _indexes.PlanAsync(stored, table, cancellationToken);
        if (plan.WhyOutdated() is not { } cause)
            return null;

        if (_new is not null || await WhyNotUnaskedAsync(cancellationToken) is not { } objection)
            return cause;
        _logger.IndexWarning($"{cause} No reindex is started by itself. {objection}");
        return null;
    }

    public async ValueTask<bool> BeginReindexAsync(long id, CancellationToken cancellationToken)
    {
        _new = null;
        var built = await BuiltIndex.ListAsync(_client, id, cancellationToken);
        _stems.UnionWith(built.Select(index => index.Stem));
        if (built.Exists(index => index.IsLive))
            return false;

        await RemoveUnusedAsync(except: id, cancellationToken);
        _new = new NewIndexes(_client, _names, id, _definitions, _logger);
        foreach (var index in built)
            await _new.RememberAsync(index.Name, cancellationToken);
        return true;
    }

    public async ValueTask SwapAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var finished = await _new!.FinishAsync(tables, cancellationToken);
        var aliases = new AliasChanges(_client);
        foreach (var (live, index) in finished)
            await aliases.MoveAsync(live, index, cancellationToken);

        // The claims are stored first, so that after a crash the new indexes are not taken for someone else's.
        await _bookmarks.CheckAsync(finished.ConvertAll(pair => pair.Index), cancellationToken);
        await _bookmarks.UpdateClaimsAsync(cancellationToken);
        try
        {
            await aliases.SendAsync(cancellationToken);
        }
        catch (SearchRequestException e) when (e.StatusCode is HttpStatusCode.BadRequest or HttpStatusCode.Forbidden)
        {
            throw new SinkException(
                $"The aliases cannot be moved: {e.Message.TrimEnd('.')}. The user must be able to manage aliases and delete indexes.", e);
        }

        _new = null;
        _indexes.Forget();
        finished.ForEach(pair => _bookmarks.Move(pair.Index, pair.Live));
        await _bookmarks.UpdateClaimsAsync(cancellationToken);
    }

    public async ValueTask EndReindexAsync(CancellationToken cancellationToken)
    {
        _new = null;
        await RemoveUnusedAsync(except: null, cancellationToken);
    }

    private void Own(Table table)
    {
        var name = _names.Of(table);
        _tables[name] = table;
        _stems.Add(ReindexNames.StemOf(name));
    }

    /// <summary>Says why a reindex needs the operator first, with the fix. It covers all tables, so each of them can object.</summary>
    private async Task<string?> WhyNotUnaskedAsync(CancellationToken cancellationToken)
    {
        foreach (var (name, table) in _tables)
        {
            // The id makes no difference to an obstacle.
            if (await ReindexObstacles.FindAsync(_client, name, id: 1, cancellationToken) is { } obstacle)
                return obstacle;
            if (await StoredIndex.ReadAsync(_client, name, cancellationToken) is not { } stored)
                continue;
            if (await WhatWouldBeLostAsync(stored, table, cancellationToken) is { } lost)
            {
                return $"The index {name} has {lost}, which a new index may lack. "
                    + "Put what you need in the sink's indexes, and run cdc reindex.";
            }
        }

        return null;
    }

    /// <summary>Names something of a live index that queries may rely on, and that does not come from its definition.</summary>
    private async Task<string?> WhatWouldBeLostAsync(StoredIndex stored, Table table, CancellationToken cancellationToken)
    {
        // Nobody has queries that rely on an index which the server made in place of a deleted one.
        if (stored.Mark is { IsGuessed: true })
            return null;
        var definition = _definitions.Of(table);
        var plan = await _indexes.PlanAsync(stored, table, cancellationToken);
        if (plan.GuessedObjects.Find(path => definition.Mappings.Field(path) is null) is { } guessed)
            return $"fields within {guessed}";
        if (!HasAnalysis(stored.Settings) || HasAnalysis(definition.Settings))
            return null;

        var predicted = await new IndexTemplates(_client).PredictAsync(stored.Name, cancellationToken);
        var fromTemplate = new JsonObject();
        IndexDefinitions.Flatten(predicted["settings"] as JsonObject ?? [], "", fromTemplate);
        return HasAnalysis(fromTemplate) ? null : "analysis settings of its own";

        static bool HasAnalysis(JsonObject? settings) =>
            settings?.Any(setting => setting.Key.StartsWith("index.analysis.", StringComparison.Ordinal)) == true;
    }

    private async Task RemoveUnusedAsync(long? except, CancellationToken cancellationToken)
    {
        var built = await BuiltIndex.ListAsync(_client, _stems, cancellationToken);
        foreach (var index in built.Where(index => !index.IsLive && index.Id != except))
            (await _client.SendAsync(HttpMethod.Delete, index.Name, null, cancellationToken)).Dispose();
    }

    /// <summary>Returns the indexes that a table's changes go to: the live one, and during a reindex the new one.</summary>
    private async Task<IndexTarget[]> TargetsOfAsync(Change example, CancellationToken cancellationToken)
    {
        var live = await _indexes.PrepareAsync(example, cancellationToken);
        var next = _new is null ? null : await _new.PrepareAsync(example, cancellationToken);
        IndexTarget?[] targets = [live, next];
        return [.. targets.OfType<IndexTarget>()];
    }

    /// <summary>
    /// Whether a refusal is only that of a live index which is being replaced. Its mapping may be the reason for the reindex,
    /// so the new index alone decides whether a change can be taken.
    /// </summary>
    private static bool IsOutvoted(Refusal refusal, Dictionary<Table, IndexTarget[]> targets) =>
        targets[refusal.Change.Table!] is [var live, _] && refusal.Index == live.Name;
}
