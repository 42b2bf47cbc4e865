using System.Text.Json.Nodes;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Asks what the server's templates would make of a new index. A user who may not ask is told nothing.</summary>
internal sealed class IndexTemplates(SearchClient client)
{
    private List<JsonObject>? _templates;

    /// <summary>Describes the index as the server would, with its mappings and settings.</summary>
    public async Task<JsonObject> PredictAsync(string name, CancellationToken cancellationToken)
    {
        try
        {
            using var answer = await client.SendAsync(HttpMethod.Post, $"_index_template/_simulate_index/{name}", null, cancellationToken);
            var index = JsonObject.Create(answer.RootElement.Clone())?["template"]?.DeepClone() as JsonObject ?? [];

            // OpenSearch's simulation does not show that a template makes data streams.
            _templates ??= await ReadAsync(cancellationToken);
            var winner = _templates
                .Where(template => template.Texts("index_patterns").Exists(pattern => MappingJson.Matches(pattern, name)))
                .MaxBy(template => (long?)template["priority"] ?? 0);
            if (winner?["data_stream"] is not null)
                index["data_stream"] = name;
            return index;
        }
        catch (SearchRequestException)
        {
            return [];
        }
    }

    private async Task<List<JsonObject>> ReadAsync(CancellationToken cancellationToken)
    {
        var answer = await client.TryGetAsync("_index_template", cancellationToken);
        var templates = answer?["index_templates"] as JsonArray ?? [];
        return [.. templates.Select(named => named?["index_template"]).OfType<JsonObject>()];
    }
}
