using System.Net;
using System.Runtime.CompilerServices;
using System.Text.Json.Nodes;
using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Creates each table's index, and gives it the fields of the table's columns before their first document.</summary>
internal sealed class Indexes(SearchClient client, IndexNames names, IndexDefinitions definitions, ILogger logger)
{
    public const string HowToRebuild = "To rebuild the index, run cdc reindex.";

    private readonly ConditionalWeakTable<Table, IndexTarget> _ready = [];
    private readonly HashSet<string> _warned = [];

    /// <summary>Returns a table's index, ready for its rows. Null if there is none, and the change needs none.</summary>
    /// <param name="example">A change of the table. If the batch has one with a row, it is one of those.</param>
    /// <param name="cancellationToken">Cancels the requests.</param>
    /// <exception cref="SinkException">The table cannot be written there.</exception>
    public async ValueTask<IndexTarget?> PrepareAsync(Change example, CancellationToken cancellationToken)
    {
        var table = example.Table!;
        if (_ready.TryGetValue(table, out var target))
            return target;

        // A repair removes rows through a table that has only a made-up key. Its columns must not become fields.
        var isDescribed = example.After is not null || table.Columns.Count > table.KeyColumns.Count;
        var definition = definitions.Of(table);
        if (isDescribed && TableRefusals.WhyRefused(table, definition.Routing) is { } refusal)
            throw new SinkException(refusal) { Position = example.Position };

        var name = names.Of(table);
        var stored = await StoredIndex.ReadAsync(client, name, cancellationToken);
        if (stored?.WhyNotFor(table) is { } fault)
            throw new SinkException(fault);
        if (stored?.WhyBlocked() is { } block)
            throw new HttpRequestException(block);
        if (!isDescribed)
        {
            // An index that only has the name of a table that is gone, and not its mark, is someone else's.
            var isForeign = stored?.Mark is null && example.Operation == Operation.Truncate && table.Oid == 0;
            return stored is null || isForeign ? null : TargetOf(table, stored, stored.Mark?.Routing, definition);
        }

        if (stored is null)
        {
            await CreateAsync(name, table, cancellationToken);
            stored = await RequireAsync(name, table, cancellationToken);
        }

        var plan = await PlanAsync(stored, table, cancellationToken);
        await ApplyAsync(name, plan, cancellationToken);
        foreach (var warning in plan.Warnings().Where(_warned.Add))
            logger.IndexWarning(warning);
        target = TargetOf(table, stored, plan.Mark.Routing, definition);
        _ready.Add(table, target);
        return target;
    }

    /// <summary>Has each index looked up anew, as is needed once an alias has moved.</summary>
    public void Forget() => _ready.Clear();

    /// <summary>Creates an index for a table, with the wanted mappings and settings. If the name is taken, it does nothing.</summary>
    /// <param name="physicalName">The index's own name, which also decides the templates that apply.</param>
    /// <param name="table">The table, as the sink's rules shape it.</param>
    /// <param name="cancellationToken">Cancels the requests.</param>
    public async Task CreateAsync(string physicalName, Table table, CancellationToken cancellationToken)
    {
        var definition = definitions.Of(table);
        try
        {
            await PutAsync(physicalName, physicalName, IndexPlan.Creation(table, definition), cancellationToken);
        }
        catch (SearchRequestException e) when (e.Type == "resource_already_exists_exception")
        {
            return;
        }

        // The columns' fields follow in a second step, so that they do not take the place of a template's.
        var created = await RequireAsync(physicalName, table, cancellationToken);
        await ApplyAsync(physicalName, new IndexPlan(table, definition, created, IndexAge.New), cancellationToken);
    }

    /// <summary>
    /// Sets up the successor of a deleted index from the table as that is now. The first change to come may still have a
    /// column's earlier type.
    /// </summary>
    public async Task ReplaceLostAsync(Table table, CancellationToken cancellationToken)
    {
        var name = names.Of(table);
        var stored = await StoredIndex.ReadAsync(client, name, cancellationToken);
        if (stored is null)
            await CreateAsync(name, table, cancellationToken);
        else if (stored.Mark is null && (stored.WhyNotFor(table) ?? stored.WhyBlocked()) is null)
            await ApplyAsync(name, new IndexPlan(table, definitions.Of(table), stored, IndexAge.Replacement), cancellationToken);
    }

    /// <summary>Compares an index with what is wanted for a table, and changes nothing. See <see cref="IndexPlan.WhyOutdated"/>.</summary>
    public async Task<IndexPlan> PlanAsync(StoredIndex stored, Table table, CancellationToken cancellationToken)
    {
        var definition = definitions.Of(table);
        var mayAdopt = stored.Mark is null && (definition.Routing ?? definition.Pipeline) is not null;
        var isEmpty = mayAdopt && !await Searches.HasDocumentsAsync(client, stored.Name, cancellationToken);
        return new IndexPlan(table, definition, stored, isEmpty ? IndexAge.Empty : IndexAge.InUse);
    }

    private static IndexTarget TargetOf(Table table, StoredIndex stored, string? routing, IndexDefinition definition)
    {
        var source = new KeptSource(table, stored, definition.Pipeline);
        return new IndexTarget(stored.Name, stored.PhysicalName, routing, definition.Pipeline, source, new DocumentJson(table));
    }

    private async Task<StoredIndex> RequireAsync(string name, Table table, CancellationToken cancellationToken)
    {
        var stored = await StoredIndex.ReadAsync(client, name, cancellationToken)
            ?? throw new HttpRequestException($"the index {name} was deleted as soon as it was created");
        return stored.WhyNotFor(table) is { } fault ? throw new SinkException(fault) : stored;
    }

    private async Task ApplyAsync(string name, IndexPlan plan, CancellationToken cancellationToken)
    {
        if (plan.WhyUnwritable() is { } fault)
            throw new SinkException(fault);
        if (plan.SettingsUpdate.Count > 0)
            await PutAsync(name, $"{name}/_settings", plan.SettingsUpdate, cancellationToken);
        if (plan.MappingUpdate is { } update)
            await PutAsync(name, $"{name}/_mapping", update, cancellationToken);
    }

    private async Task PutAsync(string index, string path, JsonObject body, CancellationToken cancellationToken)
    {
        try
        {
            (await client.SendAsync(HttpMethod.Put, path, body.ToJsonString(), cancellationToken)).Dispose();
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.BadRequest && IsFaultOfDefinition(e.Type))
        {
            throw new SinkException(
                $"The index {index} cannot be set up: {e.Message.TrimEnd('.')}. Correct the sink's indexes, or the server's template.", e);
        }

        static bool IsFaultOfDefinition(string? type) =>
            type is "mapper_parsing_exception" or "illegal_argument_exception" or "settings_exception" or "parse_exception";
    }
}
