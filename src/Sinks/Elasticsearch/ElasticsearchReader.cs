using System.Buffers;
using System.Collections.Concurrent;
using System.Net;
using System.Text.Json;
using CdcService.Replication;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Reads each table's index back, for <c>cdc verify</c> and for a refill.</summary>
internal sealed class ElasticsearchReader(ElasticsearchSinkOptions options, ILogger? logger = null) : ISinkReader
{
    private const string AllDocuments = """{"size":500,"sort":["_doc"]}""";

    private readonly ILogger _logger = logger ?? NullLogger.Instance;
    private readonly ConcurrentDictionary<(string Schema, string Name), ComparedDocument> _forms = [];

    /// <summary>The id of the reindex whose indexes are read. Null reads the live ones.</summary>
    public long? Reindex { get; init; }

    public async Task PrepareAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var names = new IndexNames(options.Index).OfReindex(Reindex);
        var definitions = new IndexDefinitions(options.Indexes);
        using var client = new SearchClient(options);
        var indexes = new Indexes(client, names, definitions, _logger);
        foreach (var table in tables)
        {
            await ExplainAsync(names.Of(table), async () =>
            {
                _forms[(table.Schema, table.Name)] = new ComparedDocument(table, skipped: null);
                if (await StoredIndex.ReadAsync(client, names.Of(table), cancellationToken) is not { } stored)
                    return;
                if (stored.WhyNotFor(table) is { } fault)
                    throw new CdcException(CdcErrorKind.Failure, fault);

                var plan = await indexes.PlanAsync(stored, table, cancellationToken);
                foreach (var warning in plan.Warnings())
                    _logger.IndexWarning(warning);
                var source = new KeptSource(table, stored, definitions.Of(table).Pipeline);
                if (!source.IsExact)
                    _forms[(table.Schema, table.Name)] = await FormOfAsync(client, table, source, cancellationToken);
            });
        }
    }

    public void WriteRow(Table table, Row row, IBufferWriter<byte> output) => output.Write(FormOf(table).OfRow(row));

    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var names = new IndexNames(options.Index).OfReindex(Reindex);
        using var client = new SearchClient(options);
        Dictionary<string, int>? claims = null;

        // A swap leaves the index of a former table as it is.
        var allTables = Reindex is null ? tables.Concat(contents.FormerTables) : tables;
        foreach (var table in allTables)
        {
            var index = names.Of(table);
            await ExplainAsync(index, async () =>
            {
                claims ??= await BookmarkIndex.CountClaimsAsync(client, allTables.Select(names.Of), cancellationToken);
                var isShared = claims.GetValueOrDefault(index) > 1;
                if (!contents.FormerTables.Contains(table))
                {
                    if (isShared)
                        contents.MarkShared(table);
                    await ReadAsync(client, index, (id, source) => Add(contents, table, id, source), cancellationToken);
                }
                else if (!isShared && await HoldsAsync(client, index, table, cancellationToken))
                {
                    await ReadAsync(client, index, (id, _) => contents.AddLeftover(table.Schema, table.Name, id), cancellationToken);
                }
            });
        }
    }

    private static async Task ExplainAsync(string index, Func<Task> read)
    {
        try
        {
            await read();
        }
        catch (SearchRequestException e) when (e is { StatusCode: HttpStatusCode.NotFound, Type: "index_not_found_exception" })
        {
            // No row has reached it, or someone has deleted it.
        }
        catch (HttpRequestException e)
        {
            throw new CdcException(CdcErrorKind.Failure, $"Cannot read the index {index}: {e.Message.TrimEnd('.')}.", e);
        }
    }

    /// <summary>Whether an index exists, and is marked as the table's.</summary>
    private static async Task<bool> HoldsAsync(SearchClient client, string index, Table table, CancellationToken cancellationToken) =>
        await StoredIndex.ReadAsync(client, index, cancellationToken) is { Mark: not null } stored && stored.WhyNotFor(table) is null;

    private static async Task ReadAsync(
        SearchClient client, string index, Action<string, JsonElement> add, CancellationToken cancellationToken)
    {
        await foreach (var page in Searches.ScrollAsync(client, index, AllDocuments, cancellationToken))
        {
            foreach (var hit in page.EnumerateArray())
            {
                if (!hit.TryGetProperty("_source", out var source))
                    throw new HttpRequestException("it keeps no _source");
                add(hit.GetProperty("_id").GetString()!, source);
            }
        }
    }

    private async Task<ComparedDocument> FormOfAsync(
        SearchClient client, Table table, KeptSource source, CancellationToken cancellationToken)
    {
        var pipelines = await IngestPipelines.ReadAsync(client, source.Pipelines, cancellationToken);
        var skipped = table.Columns
            .Except(table.KeyColumns)
            .Select(column => column.Name)
            .Where(name => source.Omitted.Contains(name) || pipelines.Altered.Contains(name))
            .ToHashSet();
        if (skipped.Count > 0)
            _logger.NotCompared($"{table}", string.Join(", ", skipped));
        return new ComparedDocument(table, skipped);
    }

    private ComparedDocument FormOf(Table table) =>
        _forms.GetOrAdd((table.Schema, table.Name), static (_, table) => new ComparedDocument(table, skipped: null), table);

    private void Add(SinkContents contents, Table table, string id, JsonElement source)
    {
        if (DocumentIds.StrayKeyOf(table, id) is { } stray)
        {
            contents.AddStrayRow(table, stray);
            return;
        }

        var key = DocumentIds.KeyOf(table, id, source);
        contents.AddRow(table, key, FormOf(table).OfStored(source, key));
    }
}
