using System.Net;
using System.Text.Json;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Finds what would make a new index a poor replacement for a live one, although it equals the source.</summary>
internal static class ReindexObstacles
{
    /// <summary>Returns the obstacle with its fix, or null if there is none. What the user may not read is not checked.</summary>
    public static async Task<string?> FindAsync(SearchClient client, string live, long id, CancellationToken cancellationToken)
    {
        var claims = await BookmarkIndex.CountClaimsAsync(client, [live], cancellationToken);
        if (claims.GetValueOrDefault(live) > 1)
            return $"Another pipeline writes the index {live} too, and a new index would lack its documents. Give each its own index.";

        var index = ReindexNames.Of(live, id);
        foreach (var (template, patterns) in await TemplatesAsync(client, cancellationToken))
        {
            if (Matches(patterns, live) && !Matches(patterns, index))
            {
                return $"The index template {template} applies to {live}, and would not apply to its new index. "
                    + $"Add {ReindexNames.StemOf(live)}{ReindexNames.Separator}* to its index_patterns.";
            }
        }

        return null;
    }

    private static bool Matches(string[] patterns, string index) => Array.Exists(patterns, pattern => MappingJson.Matches(pattern, index));

    /// <summary>Lists the legacy and the composable templates.</summary>
    private static async Task<List<(string Name, string[] Patterns)>> TemplatesAsync(
        SearchClient client, CancellationToken cancellationToken)
    {
        try
        {
            using var answer = await client.SendAsync(HttpMethod.Get, "_cat/templates?format=json", null, cancellationToken);
            return [.. answer.RootElement.EnumerateArray().Select(template => ($"{template.GetProperty("name")}", PatternsOf(template)))];
        }
        catch (SearchRequestException e) when (e.StatusCode is HttpStatusCode.Forbidden or HttpStatusCode.NotFound or HttpStatusCode.Gone)
        {
            return [];
        }

        // The server writes them as "[a*, b]".
        static string[] PatternsOf(JsonElement template) => $"{template.GetProperty("index_patterns")}".Trim('[', ']').Split(", ");
    }
}
