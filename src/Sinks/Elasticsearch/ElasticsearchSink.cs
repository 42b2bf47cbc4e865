using System.Runtime.InteropServices;
using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Keeps an index in Elasticsearch or OpenSearch equal to each table. It writes only whole documents, one request at a
/// time, so a replay in order always ends in the right state.
/// </summary>
internal sealed partial class ElasticsearchSink : IBookmarkSink
{
    // Merging a change's unchanged values brings a stored document into memory, so only this many are merged at a time.
    private const int MostMerges = 50;

    private readonly SearchClient _client;
    private readonly Indexes _indexes;
    private readonly BulkWriter _bulk;
    private readonly IndexNames _names;
    private readonly BookmarkIndex _bookmarks;
    private readonly ILogger _logger;

    /// <summary>Checks the options, and sends nothing.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public ElasticsearchSink(ElasticsearchSinkOptions options, string name = "", ILogger? logger = null)
    {
        _names = new IndexNames(options.Index);
        _logger = logger ?? NullLogger.Instance;
        _client = new SearchClient(options);
        _indexes = new Indexes(_client, _names);
        _bulk = new BulkWriter(_client);
        _bookmarks = new BookmarkIndex(_client, name);
    }

    /// <summary>The options are asked for each time that the sink is opened, since their secrets may change.</summary>
    public static SinkRegistration Register(string name, Func<ElasticsearchSinkOptions> options, ILogger? logger = null) =>
        new(name, _ => new(new ElasticsearchSink(options(), name, logger)))
        {
            RequiresKey = true,
            WhyRefused = Indexes.WhyRefused,
            // When a change of key is replayed, the old document may be gone, so it cannot supply the unchanged values.
            Unchanged = UnchangedValues.FetchOnKeyChange,
            Reader = new ElasticsearchReader(options()),
            Check = token => CheckAsync(options(), token),
        };

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        try
        {
            return await _bookmarks.ReadAsync(history, [.. tables.Select(_names.Of).Distinct()], cancellationToken);
        }
        catch (SearchRequestException e) when (e.StatusCode == System.Net.HttpStatusCode.Forbidden && e.Type != "cluster_block_exception")
        {
            NoBookmark(_logger, BookmarkIndex.Name);
            return Bookmark.NotKept;
        }
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        await _bookmarks.WriteAsync(bookmark, cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var indexes = new List<string>();
        var firstOfEachTable = batch
            .Where(change => change.Table is not null)
            .DistinctBy(change => change.Table);
        foreach (var first in firstOfEachTable)
        {
            if (Indexes.WhyRefused(first.Table!) is { } refusal)
                throw new SinkException(refusal) { Position = first.Position };
            indexes.Add(await _indexes.OfAsync(first.Table!, cancellationToken));
        }

        await _bookmarks.CheckAsync([.. indexes.Distinct()], cancellationToken);

        var steps = new List<Step>();
        var merges = 0;
        foreach (var change in batch.Where(change => change.Table is not null))
        {
            if (change.Operation != Operation.Truncate)
            {
                var id = DocumentIds.Of(DocumentKey.Require(change));
                var index = await _indexes.OfAsync(change.Table!, cancellationToken);
                var oldId = change.OldKey is { } oldKey ? DocumentIds.Of(oldKey) : id;
                steps.Add(new Step(index, id, oldId, change));
                if (!change.HasUnchanged)
                    continue;
                merges++;
                if (merges % MostMerges != 0)
                    continue;
            }

            await ApplyAsync(steps, batch, cancellationToken);
            steps.Clear();
            if (change.Operation == Operation.Truncate)
            {
                var index = await _indexes.OfAsync(change.Table!, cancellationToken);
                await _indexes.ClearAsync(index, batch, cancellationToken);
            }
        }

        await ApplyAsync(steps, batch, cancellationToken);
        batch.ThrowIfDeposed();
        await _bookmarks.WriteAsync(batch.Bookmark, cancellationToken);
        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync()
    {
        _client.Dispose();
        return default;
    }

    [LoggerMessage(
        LogLevel.Warning,
        "The search user may not create, read and write the index {Index}, so an index that is deleted or restored is not noticed. "
        + "Grant those rights")]
    private static partial void NoBookmark(ILogger logger, string index);

    private static async Task CheckAsync(ElasticsearchSinkOptions options, CancellationToken cancellationToken)
    {
        _ = new IndexNames(options.Index);
        using var client = new SearchClient(options);
        try
        {
            (await client.SendAsync(HttpMethod.Get, "", null, cancellationToken)).Dispose();
        }
        catch (SearchRequestException e) when (e.StatusCode == System.Net.HttpStatusCode.Forbidden)
        {
            // The user is known, and has rights on indexes only.
        }
    }

    /// <summary>Works out each document's last state, and writes only that.</summary>
    private async Task ApplyAsync(List<Step> steps, ChangeBatch batch, CancellationToken cancellationToken)
    {
        // The update API would merge a JSON column's old and new members, so unchanged values are merged here.
        var wanted = steps
            .Where(step => step.Change.HasUnchanged)
            .SelectMany(step => new[] { (step.Index, step.OldId), (step.Index, step.Id) })
            .Distinct();
        var documents = await StoredAsync([.. wanted], cancellationToken);
        var writes = new Dictionary<(string, string), DocumentWrite>();
        foreach (var (index, id, oldId, change) in steps)
        {
            byte[]? source;
            if (change.After is not { } after)
                source = null;
            else if (change.HasUnchanged)
                source = Document.Merge(after, documents.GetValueOrDefault((index, oldId)), documents.GetValueOrDefault((index, id)));
            else
                source = JsonText.Of(after);

            // The old id is deleted first. When the key has not changed, the write of the new id replaces that delete.
            documents[(index, oldId)] = null;
            writes[(index, oldId)] = new DocumentWrite(index, oldId, null, change);
            documents[(index, id)] = source;
            writes[(index, id)] = new DocumentWrite(index, id, source, change);
        }

        await _bulk.WriteAsync(writes.Values, batch, cancellationToken);
    }

    private async Task<Dictionary<(string, string), byte[]?>> StoredAsync(
        List<(string Index, string Id)> wanted, CancellationToken cancellationToken)
    {
        var stored = new Dictionary<(string, string), byte[]?>();
        if (wanted.Count == 0)
            return stored;
        var references = wanted.Select(document => $"{{\"_index\":\"{document.Index}\",\"_id\":{JsonText.Quote(document.Id)}}}");
        var request = $"{{\"docs\":[{string.Join(',', references)}]}}";
        using var answer = await _client.SendAsync(HttpMethod.Post, "_mget", request, cancellationToken);
        var results = answer.RootElement.GetProperty("docs").EnumerateArray();
        foreach (var (document, found) in wanted.Zip(results))
        {
            if (found.TryGetProperty("error", out var error))
                throw new HttpRequestException($"a document of {document.Index} cannot be read: {SearchClient.Describe(error).Reason}");
            if (!found.GetProperty("found").GetBoolean())
                continue;
            if (!found.TryGetProperty("_source", out var source))
            {
                throw new SinkException(
                    $"The index {document.Index} keeps no _source, so unchanged values would be lost. "
                    + "Enable it, or set \"unchanged\": \"fetch\".");
            }

            stored[document] = OnOneLine(JsonMarshal.GetRawUtf8Value(source).ToArray());
        }

        return stored;

        // Someone else may have written it with line breaks, which the bulk format does not allow.
        static byte[] OnOneLine(byte[] json)
        {
            json.AsSpan().Replace((byte)'\n', (byte)' ');
            return json;
        }
    }

    private sealed record Step(string Index, string Id, string OldId, Change Change);
}
