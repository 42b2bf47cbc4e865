using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Joins the entries of the sink's <c>indexes</c> that apply to a table. A later entry wins over an earlier one.</summary>
internal sealed class IndexDefinitions
{
    private readonly List<(TableFilter? Tables, ElasticsearchIndexOptions Options)> _entries = [];

    /// <exception cref="CdcException">An entry is wrong.</exception>
    public IndexDefinitions(IEnumerable<ElasticsearchIndexOptions> entries)
    {
        foreach (var entry in entries)
        {
            Parse(entry.Mappings, "mappings");
            Parse(entry.Settings, "settings");
            _entries.Add((entry.Tables is null ? null : new TableFilter(entry.Tables), entry));
        }
    }

    public IndexDefinition Of(Table table)
    {
        var mappings = new JsonObject();
        var settings = new JsonObject();
        string? pipeline = null;
        foreach (var entry in EntriesOf(table))
        {
            mappings.Overlay(Parse(entry.Mappings, "mappings"));
            Flatten(Parse(entry.Settings, "settings"), "", settings);
            pipeline = entry.Pipeline ?? pipeline;
        }

        return new IndexDefinition(mappings, settings, RoutingOf(table), pipeline);
    }

    public string? RoutingOf(Table table) => EntriesOf(table).LastOrDefault(entry => entry.Routing is not null)?.Routing;

    /// <summary>Copies settings under their full names. The server takes them nested or dotted, with or without "index".</summary>
    public static void Flatten(JsonObject settings, string prefix, JsonObject flat)
    {
        foreach (var (key, value) in settings)
        {
            var name = prefix + key;
            if (value is JsonObject nested)
                Flatten(nested, $"{name}.", flat);
            else
                flat[name.StartsWith("index.", StringComparison.Ordinal) ? name : $"index.{name}"] = value?.DeepClone();
        }
    }

    private IEnumerable<ElasticsearchIndexOptions> EntriesOf(Table table) => _entries
        .Where(entry => entry.Tables?.Matches(table.Schema, table.Name) ?? true)
        .Select(entry => entry.Options);

    private static JsonObject Parse(string? json, string what)
    {
        try
        {
            var options = new JsonDocumentOptions { AllowDuplicateProperties = false };
            if (JsonNode.Parse(json ?? "{}", documentOptions: options) is JsonObject parsed)
                return parsed;
        }
        catch (JsonException)
        {
            // The error below says what is expected.
        }

        throw new CdcException(CdcErrorKind.Configuration, $"A search sink's {what} must be a JSON object that has no key twice.");
    }
}
