using System.Text.Json.Nodes;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Names the fields in which two schemas differ, in Avro or JSON Schema.</summary>
internal static class SchemaDifference
{
    public static List<string> Between(string earlier, string later)
    {
        var before = FieldsIn(JsonNode.Parse(earlier)).ToList();
        var after = FieldsIn(JsonNode.Parse(later)).ToList();
        var unmatched = Unmatched(before, after).Concat(Unmatched(after, before)).ToList();

        // A field that only contains one that differs, such as the row in an envelope, is not named.
        var nodes = unmatched.Select(field => field.Definition).ToHashSet();
        return unmatched
            .Where(field => !FieldsIn(field.Definition).Any(inner => nodes.Contains(inner.Definition)) && !IsRow(field.Name))
            .Select(field => $"\"{field.Name}\"")
            .Distinct()
            .ToList();

        static bool IsRow(string name) => name is "before" or "after";
    }

    private static IEnumerable<(string Name, JsonNode? Definition)> Unmatched(
        List<(string Name, JsonNode? Definition)> fields, List<(string Name, JsonNode? Definition)> others) =>
        fields.Where(field => !others.Exists(other => other.Name == field.Name && JsonNode.DeepEquals(other.Definition, field.Definition)));

    private static IEnumerable<(string Name, JsonNode? Definition)> FieldsIn(JsonNode? node)
    {
        if (node is JsonArray items)
            return items.SelectMany(FieldsIn);
        if (node is not JsonObject type)
            return [];
        var avro = (type["fields"] as JsonArray ?? []).Select(field => (field?["name"]?.ToString() ?? "", field));
        var json = (type["properties"] as JsonObject ?? []).Select(property => (property.Key, property.Value));
        return [.. avro, .. json, .. type.SelectMany(member => FieldsIn(member.Value))];
    }
}
