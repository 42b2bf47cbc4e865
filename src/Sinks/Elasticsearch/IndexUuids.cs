using System.Text.Json;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Tells an index from another of the same name. A restore over a closed index keeps its UUID, and gives it a new
/// history UUID.
/// </summary>
internal static class IndexUuids
{
    // The names go in the request line, which the server limits to 4 kB.
    private const int LongestList = 3000;

    /// <summary>One text for each index that exists under these names, or behind these aliases.</summary>
    public static async Task<HashSet<string>> OfAsync(SearchClient client, IEnumerable<string> indexes, CancellationToken cancellationToken)
    {
        var uuids = new HashSet<string>();
        var names = indexes.ToList();
        var longestName = names
            .Select(name => name.Length)
            .DefaultIfEmpty()
            .Max();
        var namesPerRequest = Math.Max(1, LongestList / (3 + longestName));
        foreach (var some in names.Chunk(namesPerRequest))
        {
            // The commas are escaped, so that a signer and the server agree on the path's canonical form.
            var path = $"{string.Join("%2C", some)}/_settings/index.uuid%2Cindex.history.uuid?flat_settings=true&ignore_unavailable=true";
            using var answer = await client.SendAsync(HttpMethod.Get, path, null, cancellationToken);
            uuids.UnionWith(answer.RootElement.EnumerateObject().Select(index => TextOf(index.Value.GetProperty("settings"))));
        }

        return uuids;
    }

    /// <summary>Whether the indexes that a name stood for are all still there.</summary>
    public static bool AreAmong(string claimed, HashSet<string> present) => present.IsSupersetOf(claimed.Split(' '));

    private static string TextOf(JsonElement settings)
    {
        var uuid = settings.GetProperty("index.uuid");
        return settings.TryGetProperty("index.history.uuid", out var history) ? $"{uuid}/{history}" : $"{uuid}";
    }
}
