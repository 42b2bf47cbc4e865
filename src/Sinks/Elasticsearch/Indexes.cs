using System.Net;
using System.Runtime.CompilerServices;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Makes each table's index ready. Its mapping's <c>_meta.cdc</c> holds the format version and the table, so that two
/// tables never share an index.
/// </summary>
internal sealed class Indexes(SearchClient client, IndexNames names)
{
    private const int Version = 1;

    private static readonly string[] Reserved =
    [
        "_id", "_index", "_source", "_routing", "_version", "_seq_no", "_field_names", "_ignored", "_doc_count", "_tier",
        "_data_stream_timestamp", "_nested_path", "_feature",
    ];

    private readonly ConditionalWeakTable<Table, string> _ready = [];

    /// <summary>Why the server would refuse every row of a table. Null if it would not.</summary>
    public static string? WhyRefused(Table table)
    {
        if (table.Columns.FirstOrDefault(column => Reserved.Contains(column.Name)) is not { } reserved)
            return null;
        return $"The column \"{reserved.Name}\" of {table} cannot be a field, since the server keeps that name for itself. "
            + "Rename it with a rule, or leave it out.";
    }

    public async ValueTask<string> OfAsync(Table table, CancellationToken cancellationToken)
    {
        if (_ready.TryGetValue(table, out var index))
            return index;
        index = names.Of(table);
        var mark = $"\"cdc\":{{\"version\":{Version},\"schema\":{JsonText.Quote(table.Schema)},\"table\":{JsonText.Quote(table.Name)}}}";
        try
        {
            using var answer = await client.SendAsync(HttpMethod.Get, $"{index}/_mapping", null, cancellationToken);
            var mappings = answer.RootElement.EnumerateObject().First().Value.GetProperty("mappings");
            var meta = mappings.TryGetProperty("_meta", out var found) ? found.EnumerateObject().ToList() : [];
            var ours = meta.FindIndex(member => member.Name == "cdc");
            if (ours >= 0)
                RequireOwnedBy(table, index, meta[ours].Value);
            var fields = FieldTypes.Missing(table, mappings);
            if (ours < 0 || fields.Count > 0)
            {
                var otherMembers = meta
                    .Where(member => member.Name != "cdc")
                    .Select(member => member.ToString());
                var members = string.Join(',', [.. otherMembers, mark]);
                var mapping = $"{{\"_meta\":{{{members}}},\"properties\":{{{string.Join(',', fields)}}}}}";
                (await client.SendAsync(HttpMethod.Put, $"{index}/_mapping", mapping, cancellationToken)).Dispose();
            }
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.NotFound)
        {
            // The index is created without a mapping, so that an index template applies in full. The next call marks it.
            (await client.SendAsync(HttpMethod.Put, index, null, cancellationToken)).Dispose();
            return await OfAsync(table, cancellationToken);
        }

        _ready.Add(table, index);
        return index;
    }

    /// <summary>Deletes the documents and keeps the index, whose mapping and settings are the user's.</summary>
    public async Task ClearAsync(string index, ChangeBatch batch, CancellationToken cancellationToken)
    {
        // A query sees only what has been refreshed.
        await RefreshAsync(client, index, cancellationToken);
        batch.ThrowIfDeposed();
        var path = $"{index}/_delete_by_query?conflicts=proceed&refresh=true";
        using var answer = await client.SendAsync(HttpMethod.Post, path, """{"query":{"match_all":{}}}""", cancellationToken);
        var result = answer.RootElement;
        var isIncomplete = result.GetProperty("timed_out").GetBoolean()
            || result.GetProperty("version_conflicts").GetInt64() > 0
            || result.GetProperty("failures").GetArrayLength() > 0;
        if (isIncomplete)
            throw new HttpRequestException($"not all documents of {index} could be deleted");
    }

    public static async Task RefreshAsync(SearchClient client, string index, CancellationToken cancellationToken)
    {
        using var answer = await client.SendAsync(HttpMethod.Post, $"{index}/_refresh", null, cancellationToken);

        // Only failures are checked, because the total also counts replicas that are not assigned.
        if (answer.RootElement.GetProperty("_shards").GetProperty("failed").GetInt32() > 0)
            throw new HttpRequestException($"some shards of {index} could not be refreshed");
    }

    /// <summary>Whether an index exists, and is marked as the table's.</summary>
    public static async Task<bool> HoldsAsync(SearchClient client, string index, Table table, CancellationToken cancellationToken)
    {
        using var answer = await client.SendAsync(HttpMethod.Get, $"{index}/_mapping?ignore_unavailable=true", null, cancellationToken);
        return answer.RootElement.EnumerateObject().Any(found =>
            found.Value.GetProperty("mappings").TryGetProperty("_meta", out var meta)
            && meta.TryGetProperty("cdc", out var mark)
            && mark.GetProperty("schema").ValueEquals(table.Schema)
            && mark.GetProperty("table").ValueEquals(table.Name));
    }

    private static void RequireOwnedBy(Table table, string index, JsonElement mark)
    {
        var version = mark.GetProperty("version").GetInt32();
        if (version != Version)
            throw new SinkException($"The index {index} has format version {version}, and this cdc writes version {Version}. Upgrade cdc.");

        var schema = mark.GetProperty("schema").GetString();
        var name = mark.GetProperty("table").GetString();
        if (schema != table.Schema || name != table.Name)
        {
            throw new SinkException(
                $"The index {index} holds {schema}.{name}, so it cannot take {table} too. "
                + "Put {schema} and {table} in the sink's index, or delete that index.");
        }
    }
}
