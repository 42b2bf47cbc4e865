using System.Text.Json.Nodes;
using CdcService.Replication;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>For <c>cdc doctor</c>: finds what would keep each table's index from taking its rows, and changes nothing.</summary>
internal sealed class IndexCheckup(SearchClient client, ElasticsearchSinkOptions options, SinkCheckup checkup)
{
    // Each index takes a few requests, and doctor allows a minute in all.
    private const int MostIndexes = 500;

    private readonly IndexTemplates _templates = new(client);
    private readonly IndexNames _names = new(options.Index);
    private readonly IndexDefinitions _definitions = new(options.Indexes);

    public static async Task ReachAsync(ElasticsearchSinkOptions options, CancellationToken cancellationToken)
    {
        _ = new IndexNames(options.Index);
        using var client = new SearchClient(options);

        // A user who is refused here is known to the server, and has rights on indexes only.
        await client.TryGetAsync("", cancellationToken);
    }

    public static async Task ExamineAsync(ElasticsearchSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken)
    {
        using var client = new SearchClient(options);
        await new IndexCheckup(client, options, checkup).ExamineAsync(cancellationToken);
    }

    private async Task ExamineAsync(CancellationToken cancellationToken)
    {
        var examined = 0;
        foreach (var tables in checkup.Tables.GroupBy(_names.Of))
        {
            if (tables.Count() > 1)
            {
                checkup.Fail(
                    $"The tables {string.Join(", ", tables)} would share the index {tables.Key}. "
                    + "Put {schema} and {table} in the sink's index.");
                continue;
            }

            try
            {
                examined++;
                if (examined <= MostIndexes)
                    await ExamineAsync(tables.Key, tables.First(), cancellationToken);
            }
            catch (SearchRequestException e)
            {
                checkup.Fail($"The index {tables.Key} cannot be read: {e.Message.TrimEnd('.')}.");
            }
        }

        if (examined > MostIndexes)
            checkup.Warn($"Only the first {MostIndexes} of its {examined} indexes were examined.");
        else if (examined > 0)
            checkup.Confirm($"It can be reached, and nothing was found to block the indexes of its {examined} table(s).");
    }

    private async Task ExamineAsync(string name, Table table, CancellationToken cancellationToken)
    {
        var definition = _definitions.Of(table);
        var existing = await StoredIndex.ReadAsync(client, name, cancellationToken);
        var stored = existing ?? await PredictAsync(name, table, definition, cancellationToken);
        var fault = stored.WhyNotFor(table) ?? stored.WhyBlocked();
        if (fault is null && existing is not null)
            fault = await WhyRedAsync(name, cancellationToken);
        if (fault is not null)
        {
            checkup.Fail(fault);
            return;
        }

        var plan = existing is null
            ? new IndexPlan(table, definition, stored, IndexAge.New)
            : await new Indexes(client, _names, _definitions, NullLogger.Instance).PlanAsync(existing, table, cancellationToken);
        if (plan.WhyUnwritable() is { } unwritable)
            checkup.Fail(unwritable);
        foreach (var warning in plan.Warnings().Concat(plan.Remarks()))
            checkup.Warn(warning);
        if (stored.Settings is null)
            checkup.Warn($"The search user may not read the settings of {name}, so its blocks and pipelines are not known. Grant that.");

        var source = new KeptSource(table, stored, definition.Pipeline);
        if (!source.IsKept)
            checkup.Warn($"The index {name} keeps no _source, so it cannot be verified or refilled. Enable _source.");
        var pipelines = await IngestPipelines.ReadAsync(client, source.Pipelines, cancellationToken);
        foreach (var missing in pipelines.Missing)
            checkup.Fail($"The ingest pipeline {missing} of the index {name} does not exist. Create it, or stop naming it.");
    }

    /// <summary>Describes the index that would be created.</summary>
    private async Task<StoredIndex> PredictAsync(string name, Table table, IndexDefinition definition, CancellationToken cancellationToken)
    {
        var predicted = await _templates.PredictAsync(name, cancellationToken);
        predicted.Overlay(IndexPlan.Creation(table, definition));
        return new StoredIndex(name, new JsonObject { [name] = predicted });
    }

    private async Task<string?> WhyRedAsync(string name, CancellationToken cancellationToken)
    {
        var health = await client.TryGetAsync($"_cluster/health/{name}?timeout=5s", cancellationToken);
        return health.Text("status") == "red"
            ? $"The index {name} is red: a primary shard is not assigned. GET _cluster/allocation/explain says why."
            : null;
    }
}
