using System.Text.Json;

namespace CdcService.Sinks.Elasticsearch;

internal static class Shards
{
    /// <summary>
    /// Throws unless every shard took part in a search. When a shard is missing, the server still answers 200 with what
    /// the others have. A shard that is not assigned is not counted as failed, only as not successful.
    /// </summary>
    public static async Task RequireAllAsync(SearchClient client, JsonElement answer, string index, CancellationToken cancellationToken)
    {
        var shards = answer.GetProperty("_shards");
        var total = shards.GetProperty("total").GetInt32();
        var successful = shards.GetProperty("successful").GetInt32();
        if (successful < total || shards.GetProperty("failed").GetInt32() > 0)
        {
            var unavailable = await UnavailableAsync(client, index, cancellationToken);
            throw new HttpRequestException($"only {successful} of the {total} shards of {index} answered{unavailable}");
        }

        if (answer.TryGetProperty("timed_out", out var timedOut) && timedOut.GetBoolean())
            throw new HttpRequestException($"some shards of {index} did not answer in time");
    }

    /// <summary>The end of a sentence that names the unavailable shards, or nothing if the server does not say.</summary>
    private static async Task<string> UnavailableAsync(SearchClient client, string index, CancellationToken cancellationToken)
    {
        try
        {
            // Each shard has a list of its copies, which is empty when none is active.
            using var answer = await client.SendAsync(HttpMethod.Get, $"{index}/_search_shards", null, cancellationToken);
            var numbers = answer.RootElement.GetProperty("shards")
                .EnumerateArray()
                .Index()
                .Where(shard => !shard.Item.EnumerateArray().Any(IsActive))
                .Select(shard => shard.Index)
                .ToList();
            return numbers.Count > 0 ? $"; the shard(s) {string.Join(", ", numbers)} have no active copy" : "";
        }
        catch (SearchRequestException)
        {
            return "";
        }

        static bool IsActive(JsonElement copy) => copy.GetProperty("state").GetString() is "STARTED" or "RELOCATING";
    }
}
