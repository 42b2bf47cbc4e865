using System.Text.Json;

namespace CdcService.Sinks.Meilisearch;

/// <summary>An index as the server has it now.</summary>
/// <param name="Name">Its name.</param>
/// <param name="CreatedAt">Tells it from any other of that name. It stays with the documents when two indexes are swapped.</param>
/// <param name="PrimaryKey">Null until it is given one.</param>
internal sealed record StoredIndex(string Name, string CreatedAt, string? PrimaryKey)
{
    private const int PageSize = 1000;

    public static async Task<StoredIndex?> FindAsync(MeilisearchClient client, string name, CancellationToken cancellationToken)
    {
        using var answer = await client.FindAsync($"indexes/{name}", cancellationToken);
        return answer is null ? null : Of(answer.RootElement);
    }

    /// <summary>Lists the indexes that the key may see, by name.</summary>
    public static async Task<Dictionary<string, StoredIndex>> ListAsync(MeilisearchClient client, CancellationToken cancellationToken)
    {
        var indexes = new Dictionary<string, StoredIndex>();
        for (var offset = 0; ; offset += PageSize)
        {
            using var answer = await client.GetAsync($"indexes?offset={offset}&limit={PageSize}", cancellationToken);
            if (answer.RootElement.ValueKind != JsonValueKind.Object || !answer.RootElement.TryGetProperty("results", out var page))
                throw new HttpRequestException("the server does not answer as Meilisearch does; check the url");
            foreach (var index in page.EnumerateArray().Select(Of))
                indexes[index.Name] = index;
            if (page.GetArrayLength() < PageSize)
                return indexes;
        }
    }

    /// <summary>How many documents an index has. A missing one has none.</summary>
    public static async Task<long> CountAsync(MeilisearchClient client, string name, CancellationToken cancellationToken)
    {
        using var answer = await client.FindAsync($"indexes/{name}/documents?limit=0", cancellationToken);
        return answer?.RootElement.GetProperty("total").GetInt64() ?? 0;
    }

    /// <summary>Says why the index cannot take cdc's documents, with the fix. Null if it can.</summary>
    public string? WhyUnusable() => PrimaryKey is null or DocumentIds.Field
        ? null
        : $"The Meilisearch index {Name} has the primary key \"{PrimaryKey}\", and cdc needs \"{DocumentIds.Field}\". "
            + "Delete the index, or have the sink use another name.";

    private static StoredIndex Of(JsonElement index) => new(
        index.GetProperty("uid").ToString(), index.GetProperty("createdAt").ToString(), index.GetProperty("primaryKey").GetString());
}
