using System.IO.Enumeration;
using System.Text.Json.Nodes;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Reads and combines the JSON of mappings.</summary>
internal static class MappingJson
{
    public static JsonObject Copy(this JsonObject source) => source.DeepClone().AsObject();

    /// <summary>A member as text, since the server takes <c>false</c> and <c>"false"</c> alike. Null if there is none.</summary>
    public static string? Text(this JsonObject? source, string key) => source?[key]?.ToString();

    /// <summary>A member that is one text or a list of them.</summary>
    public static List<string> Texts(this JsonObject? source, string key) => source?[key] switch
    {
        null => [],
        JsonArray items => [.. items.Select(item => $"{item}")],
        var single => [single.ToString()],
    };

    /// <summary>A field's type. The server leaves it out for an object.</summary>
    public static string FieldType(this JsonObject field) => field.Text("type") ?? "object";

    public static bool IsObjectField(this JsonObject field) => field.FieldType() is "object" or "nested";

    public static JsonObject Properties(this JsonObject? parent) => parent?["properties"] as JsonObject ?? [];

    /// <summary>Finds a field of a mapping or of an object field. The server reads a name with dots as a path.</summary>
    public static JsonObject? Field(this JsonObject? parent, string name)
    {
        var properties = parent.Properties();
        if (properties[name] is JsonObject field)
            return field;
        return name.Split('.', 2) is [var first, var rest] ? (properties[first] as JsonObject).Field(rest) : null;
    }

    /// <summary>Counts the fields at all levels, as the server's limit does.</summary>
    public static int CountFields(this JsonObject parent) => parent.Properties()
        .Concat(parent["fields"] as JsonObject ?? [])
        .Sum(field => 1 + field.Key.Count('.') + ((field.Value as JsonObject)?.CountFields() ?? 0));

    /// <summary>Copies members into an object. Objects are merged, and any other value is replaced.</summary>
    public static JsonObject Overlay(this JsonObject target, JsonObject source)
    {
        foreach (var (key, value) in source)
        {
            if (target[key] is JsonObject known && value is JsonObject added)
                known.Overlay(added);
            else
                target[key] = value?.DeepClone();
        }

        return target;
    }

    /// <summary>Whether the server's JSON has all that was asked for. It gives numbers and flags back as text in places.</summary>
    public static bool Covers(JsonNode? actual, JsonNode? asked) => (actual, asked) switch
    {
        (JsonObject has, JsonObject wanted) => wanted.All(member => Covers(has[member.Key], member.Value)),
        (JsonArray has, JsonArray wanted) => has.Count == wanted.Count && has.Zip(wanted).All(pair => Covers(pair.First, pair.Second)),
        _ => actual?.ToString() == asked?.ToString(),
    };

    /// <summary>Matches a name against a pattern in which <c>*</c> stands for any text.</summary>
    public static bool Matches(string pattern, string name) => FileSystemName.MatchesSimpleExpression(pattern, name, ignoreCase: false);
}
