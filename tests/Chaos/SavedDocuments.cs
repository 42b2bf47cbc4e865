using System.Text.Json.Nodes;
using CdcService.Support;
using Npgsql;

namespace CdcService.Chaos;

/// <summary>Reads a pipeline's state without cdc's help, from the database if there is one, and else from the directory.</summary>
internal sealed class SavedDocuments(TestDatabase? database, string directory)
{
    /// <summary>A large document's latest changes are only in its patch, so that is applied. Null if there is no such document.</summary>
    public async Task<JsonNode?> ReadAsync(string name)
    {
        var patch = await ReadAloneAsync($"{name}-patch");
        var document = await ReadAloneAsync(name);
        if (document is null || patch is null || (string?)patch["generation"] != (string?)document["generation"])
            return document;

        foreach (var entry in patch["entries"]!.AsArray())
        {
            var path = entry!["path"]!.AsArray().GetValues<string>().ToArray();
            var parent = path[..^1].Aggregate(document, (node, member) => node[member] ??= new JsonObject()).AsObject();
            if (entry["value"] is { } value)
                parent[path[^1]] = value.DeepClone();
            else
                parent.Remove(path[^1]);
        }

        return document;
    }

    private async Task<JsonNode?> ReadAloneAsync(string name)
    {
        try
        {
            if (database is null)
                return JsonNode.Parse(await File.ReadAllTextAsync(Path.Combine(directory, $"{name}.json")));
            var documents = await database.ColumnAsync<string>($"select document from cdc.state where name = '{name}'");
            return JsonNode.Parse(documents.SingleOrDefault() ?? "null");
        }
        catch (Exception e) when (e is FileNotFoundException
            or DirectoryNotFoundException
            or PostgresException { SqlState: PostgresErrorCodes.UndefinedTable })
        {
            return null;
        }
    }
}
