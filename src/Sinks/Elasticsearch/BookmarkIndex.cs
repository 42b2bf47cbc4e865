using System.Collections.Immutable;
using System.Net;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Keeps a sink's bookmark in a hidden index, since a document among the rows would show in searches. A second document
/// is the claim: it lists the indexes that the bookmark applies to, each with its UUID, which a deleted or restored index
/// does not keep.
/// </summary>
internal sealed class BookmarkIndex(SearchClient client, string sink)
{
    public const string Name = "cdc_bookmarks";

    private const int Version = 1;
    private const string Definition =
        """{"settings":{"index":{"hidden":true,"number_of_shards":1,"auto_expand_replicas":"0-1"}},"mappings":{"dynamic":false}}""";

    // One batch may claim an index while an earlier one's bookmark is written, so the claims are replaced and never changed.
    private volatile ImmutableDictionary<string, string> _claimed = [];
    private ImmutableDictionary<string, string>? _storedClaims;
    private History _history;
    private string? _formerId;
    private bool _isKept;
    private bool _hasBookmark;

    /// <summary>The indexes that <see cref="ReadAsync"/> found to be deleted or replaced.</summary>
    public HashSet<string> Lost { get; private set; } = [];

    /// <summary>For each index, how many pipelines claim it as it is now. None if the user may not read the claims.</summary>
    public static async Task<Dictionary<string, int>> CountClaimsAsync(
        SearchClient client, IEnumerable<string> indexes, CancellationToken cancellationToken)
    {
        try
        {
            var claims = await ClaimsAsync(client, cancellationToken);
            var uuids = await IndexUuids.OfAsync(client, indexes, cancellationToken);
            return claims
                .SelectMany(claim => claim.Indexes, (claim, index) => (Claim: claim, Index: index.Key, Uuids: index.Value))
                .Where(entry => IndexUuids.AreAmong(entry.Uuids, uuids))
                .GroupBy(entry => entry.Index, entry => entry.Claim)
                .ToDictionary(sameIndex => sameIndex.Key, CountPipelines);
        }
        catch (SearchRequestException e) when (e.StatusCode is HttpStatusCode.NotFound or HttpStatusCode.Forbidden)
        {
            return [];
        }

        static int CountPipelines(IEnumerable<Claim> claims)
        {
            var pipelines = claims.DistinctBy(claim => claim.Pipeline).Count();
            var sources = claims.DistinctBy(claim => claim.Source).Count();
            return Math.Min(pipelines, sources);
        }
    }

    /// <exception cref="SearchRequestException">
    /// With the status 403, the user lacks the rights. Then the other members do nothing.
    /// </exception>
    public async Task<Bookmark?> ReadAsync(History history, List<string> indexes, CancellationToken cancellationToken)
    {
        await CreateAsync(cancellationToken);
        _history = history;
        var id = IdOf(history);
        var claim = await GetAsync($"{id}:indexes", cancellationToken) is { } own ? Claim.Of(own) : null;

        // A pipeline that has lost its state and its slot has lost its id too, so its claim is looked for by its source.
        if (claim is null)
        {
            var claims = await ClaimsAsync(client, cancellationToken);
            claim = claims.Find(other => other.Sink == sink && other.Source == history.Source);
        }

        _formerId = claim is not null && claim.Pipeline != history.Pipeline ? IdOf(history with { Pipeline = claim.Pipeline }) : null;
        var stored = claim is null ? null : await GetAsync(_formerId ?? id, cancellationToken);

        _hasBookmark = stored is not null && _formerId is null;
        var claimedBefore = claim?.Indexes ?? [];
        var present = await IndexUuids.OfAsync(client, indexes.Union(claimedBefore.Keys), cancellationToken);
        _claimed = claimedBefore
            .Where(index => IndexUuids.AreAmong(index.Value, present))
            .ToImmutableDictionary();
        await FollowSwapAsync(indexes.Where(claimedBefore.ContainsKey), cancellationToken);
        Lost = [.. indexes.Where(index => claimedBefore.ContainsKey(index) && !_claimed.ContainsKey(index))];
        var unclaimed = indexes.FindAll(index => !_claimed.ContainsKey(index));
        _isKept = true;
        _storedClaims = null;
        if (present.Count > _claimed.Count)
        {
            foreach (var index in unclaimed)
                await ClaimAsync(index, cancellationToken);
        }

        if (stored is { } document && Lost.Count == 0)
            return Bookmark.Parse(document.TryGetProperty("bookmark", out var text) ? text.ToString() : "");
        var wasWrittenBefore = claim is not null || await HasDocumentsAsync(_claimed.Keys, cancellationToken);
        return wasWrittenBefore ? Bookmark.Unknown : null;
    }

    /// <summary>
    /// Claims the indexes that a batch is about to write, and throws if one that was claimed has since been deleted or replaced.
    /// </summary>
    public async Task CheckAsync(List<string> indexes, CancellationToken cancellationToken)
    {
        if (!_isKept)
            return;
        await RequireSameAsync(indexes, cancellationToken);
        foreach (var index in indexes.Where(index => !_claimed.ContainsKey(index)))
            await ClaimAsync(index, cancellationToken);
    }

    /// <summary>Throws unless the claimed ones among some names still stand for the same indexes, and for no others.</summary>
    public async Task RequireSameAsync(List<string> indexes, CancellationToken cancellationToken)
    {
        var claimed = _claimed;
        var known = indexes.FindAll(claimed.ContainsKey);
        var present = await IndexUuids.OfAsync(client, known, cancellationToken);
        if (known.Find(index => !IndexUuids.AreAmong(claimed[index], present)) is { } replaced)
            throw new HttpRequestException($"the index {replaced} was deleted or replaced, so it is checked again");
        if (!present.SetEquals(known.SelectMany(index => claimed[index].Split(' '))))
            throw new HttpRequestException("an alias has gained an index, so it is checked again");
    }

    public async Task WriteAsync(Bookmark bookmark, CancellationToken cancellationToken)
    {
        if (!_isKept)
            return;
        var id = IdOf(bookmark.History);
        _history = bookmark.History;
        await StoreClaimsAsync(cancellationToken);

        // If the bookmark's document has to be created again, the index was deleted and the claim with it. So the next
        // call writes the claim again.
        var stored = new JsonObject { ["version"] = Version, ["bookmark"] = bookmark.ToString() };
        if (await PutAsync(id, stored, cancellationToken))
            _storedClaims = null;
        _hasBookmark = true;
        if (_formerId is { } former)
        {
            foreach (var document in new[] { $"{former}:indexes", former })
            {
                Task deleting = client.SendAsync(HttpMethod.Delete, PathOf(document), null, cancellationToken);
                await deleting.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            }

            _formerId = null;
        }
    }

    /// <summary>Stores changed claims ahead of the next bookmark. Before the first they wait, since alone they show a lost one.</summary>
    public Task UpdateClaimsAsync(CancellationToken cancellationToken) =>
        _hasBookmark ? StoreClaimsAsync(cancellationToken) : Task.CompletedTask;

    /// <summary>Notes that a claimed index is now written through an alias.</summary>
    public void Move(string index, string alias)
    {
        if (_claimed.TryGetValue(index, out var uuids))
            _claimed = _claimed.Remove(index).SetItem(alias, uuids);
    }

    private static string PathOf(string id) => $"{Name}/_doc/{Uri.EscapeDataString(id)}";

    private static async Task<List<Claim>> ClaimsAsync(SearchClient client, CancellationToken cancellationToken)
    {
        await Searches.RefreshAsync(client, Name, cancellationToken);
        using var answer = await client.SendAsync(HttpMethod.Post, $"{Name}/_search", """{"size":10000}""", cancellationToken);
        await Shards.RequireAllAsync(client, answer.RootElement, Name, cancellationToken);
        var hits = answer.RootElement.GetProperty("hits").GetProperty("hits");
        var claims = hits.EnumerateArray()
            .Select(hit => Claim.Of(hit.GetProperty("_source")))
            .OfType<Claim>();
        return [.. claims];
    }

    private string IdOf(History history) => $"{history.Pipeline}:{sink}";

    private async Task StoreClaimsAsync(CancellationToken cancellationToken)
    {
        var claimed = _claimed;
        if (!_isKept || claimed == _storedClaims)
            return;

        // The indexes are stored as a list. If the server has made the bookmark index itself, with dynamic mapping, an
        // object would give it a field for each name.
        var indexes = new JsonArray([.. claimed.Select(index => (JsonNode)$"{index.Key} {index.Value}")]);
        var claim = new JsonObject
        {
            ["version"] = Version,
            ["pipeline"] = _history.Pipeline,
            ["sink"] = sink,
            ["source"] = _history.Source,
            ["indexes"] = indexes,
        };
        await PutAsync($"{IdOf(_history)}:indexes", claim, cancellationToken);
        _storedClaims = claimed;
    }

    /// <summary>After a crash just behind a swap, a live name stands for an index that is still claimed under its own name.</summary>
    private async Task FollowSwapAsync(IEnumerable<string> names, CancellationToken cancellationToken)
    {
        foreach (var name in names.Where(name => !_claimed.ContainsKey(name)))
        {
            var uuids = string.Join(' ', await IndexUuids.OfAsync(client, [name], cancellationToken));
            var stem = ReindexNames.StemOf(name);
            if (_claimed.FirstOrDefault(claim => claim.Value == uuids && ReindexNames.Parse(claim.Key)?.Stem == stem).Key is { } index)
                Move(index, name);
        }
    }

    private async Task ClaimAsync(string index, CancellationToken cancellationToken)
    {
        var uuids = await IndexUuids.OfAsync(client, [index], cancellationToken);
        if (uuids.Count > 0)
            _claimed = _claimed.SetItem(index, string.Join(' ', uuids));
    }

    private async Task<bool> HasDocumentsAsync(IEnumerable<string> indexes, CancellationToken cancellationToken)
    {
        foreach (var index in indexes)
        {
            if (await Searches.HasDocumentsAsync(client, index, cancellationToken))
                return true;
        }

        return false;
    }

    private async Task CreateAsync(CancellationToken cancellationToken)
    {
        try
        {
            var existing = await IndexUuids.OfAsync(client, [Name], cancellationToken);
            if (existing.Count == 0)
                (await client.SendAsync(HttpMethod.Put, Name, Definition, cancellationToken)).Dispose();
        }
        catch (SearchRequestException e) when (e.Type == "resource_already_exists_exception")
        {
            // Another sink has created it meanwhile.
        }
    }

    private async Task<JsonElement?> GetAsync(string id, CancellationToken cancellationToken)
    {
        try
        {
            using var answer = await client.SendAsync(HttpMethod.Get, PathOf(id), null, cancellationToken);
            var source = answer.RootElement.GetProperty("_source").Clone();
            if (source.TryGetProperty("version", out var found) && found.TryGetInt32(out var version) && version > Version)
            {
                throw new SinkException(
                    $"The index {Name} has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
            }

            return source;
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.NotFound)
        {
            return null;
        }
    }

    /// <summary>Returns whether the document is new.</summary>
    private async Task<bool> PutAsync(string id, JsonObject document, CancellationToken cancellationToken)
    {
        using var answer = await client.SendAsync(HttpMethod.Put, PathOf(id), document.ToJsonString(), cancellationToken);
        return answer.RootElement.GetProperty("result").ValueEquals("created");
    }

    private sealed record Claim(string Pipeline, string Sink, long Source, Dictionary<string, string> Indexes)
    {
        /// <summary>Null for a document that is no claim.</summary>
        public static Claim? Of(JsonElement document)
        {
            try
            {
                if (!document.TryGetProperty("indexes", out var indexes))
                    return null;
                var pipeline = document.GetProperty("pipeline").ToString();
                var sink = document.GetProperty("sink").ToString();
                var source = document.GetProperty("source").GetInt64();
                var uuidsByIndex = indexes.EnumerateArray()
                    .Select(index => index.ToString().Split(' ', 2))
                    .ToDictionary(parts => parts[0], parts => parts[^1]);
                return new Claim(pipeline, sink, source, uuidsByIndex);
            }
            catch (Exception e) when (e is KeyNotFoundException or InvalidOperationException or FormatException or ArgumentException)
            {
                return null;
            }
        }
    }
}
