using System.Text.Json.Nodes;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>What the configuration asks of one table's index.</summary>
/// <param name="Mappings">The user's mappings, without those that come from the columns' types.</param>
/// <param name="Settings">The settings under their full names, such as <c>index.number_of_shards</c>.</param>
/// <param name="Routing">The key column that chooses the shard.</param>
/// <param name="Pipeline">The ingest pipeline.</param>
internal sealed record IndexDefinition(JsonObject Mappings, JsonObject Settings, string? Routing, string? Pipeline);
