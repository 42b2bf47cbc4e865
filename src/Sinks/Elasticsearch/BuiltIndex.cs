using System.Text.Json.Nodes;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>An index that a reindex has built.</summary>
/// <param name="Name">Its own name.</param>
/// <param name="Stem">See <see cref="ReindexNames.StemOf"/>.</param>
/// <param name="Id">The id of its reindex.</param>
/// <param name="IsLive">Whether the live name is its alias.</param>
internal sealed record BuiltIndex(string Name, string Stem, long Id, bool IsLive)
{
    // The patterns go in the request line, which the server limits to 4 kB.
    private const int LongestList = 3000;

    // An asterisk and a comma are escaped, so that a signer and the server agree on the path's canonical form.
    private const string Any = "%2A";
    private const string Comma = "%2C";

    /// <summary>Lists the indexes of one reindex, whatever their tables.</summary>
    public static async Task<List<BuiltIndex>> ListAsync(SearchClient client, long id, CancellationToken cancellationToken) =>
        [.. Of(await client.GetAsync(PathOf([ReindexNames.Of(Any, id)]), cancellationToken))];

    /// <summary>Lists the indexes of any reindex with one of these stems. A user who may not list them has not built any.</summary>
    public static async Task<List<BuiltIndex>> ListAsync(SearchClient client, HashSet<string> stems, CancellationToken cancellationToken)
    {
        var patterns = stems.Select(stem => stem + ReindexNames.Separator + Any).ToList();
        var longest = patterns
            .Select(pattern => pattern.Length + Comma.Length)
            .DefaultIfEmpty(1)
            .Max();
        var found = new List<BuiltIndex>();
        foreach (var some in patterns.Chunk(LongestList / longest))
            found.AddRange(Of(await client.TryGetAsync(PathOf(some), cancellationToken) ?? []));
        return found.FindAll(index => stems.Contains(index.Stem));
    }

    private static string PathOf(string[] patterns) => $"{string.Join(Comma, patterns)}/_alias?expand_wildcards=all";

    private static IEnumerable<BuiltIndex> Of(JsonObject answer)
    {
        foreach (var (name, index) in answer)
        {
            if (ReindexNames.Parse(name) is not var (stem, id))
                continue;
            var aliases = index?["aliases"] as JsonObject ?? [];
            yield return new BuiltIndex(name, stem, id, aliases.Any(alias => ReindexNames.StemOf(alias.Key) == stem));
        }
    }
}
