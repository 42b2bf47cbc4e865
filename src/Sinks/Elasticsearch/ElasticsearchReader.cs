using System.Net;
using System.Runtime.InteropServices;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Reads each table's index with the scroll API, which both servers have in the same form.</summary>
internal sealed class ElasticsearchReader(ElasticsearchSinkOptions options) : ISinkReader
{
    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var names = new IndexNames(options.Index);
        using var client = new SearchClient(options);
        Dictionary<string, int>? claims = null;
        var allTables = tables.Concat(contents.FormerTables);
        foreach (var table in allTables)
        {
            try
            {
                var index = names.Of(table);
                claims ??= await BookmarkIndex.CountClaimsAsync(client, allTables.Select(names.Of), cancellationToken);
                var isShared = claims.GetValueOrDefault(index) > 1;
                if (!contents.FormerTables.Contains(table))
                {
                    if (isShared)
                        contents.MarkShared(table);
                    await ReadAsync(client, index, (id, source) => Add(contents, table, id, source), cancellationToken);
                }
                else if (!isShared && await Indexes.HoldsAsync(client, index, table, cancellationToken))
                {
                    await ReadAsync(client, index, (id, _) => contents.AddLeftover(table.Schema, table.Name, id), cancellationToken);
                }
            }
            catch (SearchRequestException e) when (e is { StatusCode: HttpStatusCode.NotFound, Type: "index_not_found_exception" })
            {
                // No row has reached it, or someone has deleted it.
            }
            catch (HttpRequestException e)
            {
                throw new CdcException(CdcErrorKind.Failure, $"Cannot read the index {names.Of(table)}: {e.Message.TrimEnd('.')}.", e);
            }
        }
    }

    private static void Add(SinkContents contents, Table table, string id, JsonElement source)
    {
        if (DocumentIds.StrayKeyOf(table, id) is { } stray)
            contents.AddStrayRow(table, stray);
        else
            contents.AddRow(table, DocumentIds.KeyOf(table, id, source), JsonMarshal.GetRawUtf8Value(source).ToArray());
    }

    private static async Task ReadAsync(
        SearchClient client, string index, Action<string, JsonElement> add, CancellationToken cancellationToken)
    {
        await Indexes.RefreshAsync(client, index, cancellationToken);
        var path = $"{index}/_search?scroll=2m";
        var request = """{"size":500,"sort":["_doc"]}""";
        while (true)
        {
            using var page = await client.SendAsync(HttpMethod.Post, path, request, cancellationToken);
            await Shards.RequireAllAsync(client, page.RootElement, index, cancellationToken);
            var scroll = $"\"scroll_id\":{page.RootElement.GetProperty("_scroll_id").GetRawText()}";
            var hits = page.RootElement.GetProperty("hits").GetProperty("hits");
            if (hits.GetArrayLength() == 0)
            {
                // A failure to close the scroll does not matter, since it ends by itself in two minutes.
                Task closing = client.SendAsync(HttpMethod.Delete, "_search/scroll", $"{{{scroll}}}", cancellationToken);
                await closing.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                return;
            }

            foreach (var hit in hits.EnumerateArray())
            {
                if (!hit.TryGetProperty("_source", out var source))
                    throw new HttpRequestException("it keeps no _source");
                add(hit.GetProperty("_id").GetString()!, source);
            }

            path = "_search/scroll";
            request = $"{{\"scroll\":\"2m\",{scroll}}}";
        }
    }
}
