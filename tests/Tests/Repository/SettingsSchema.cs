using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Configuration;

namespace CdcService.Tests;

/// <summary>Writes cdc.schema.json from the settings that have been declared.</summary>
internal static partial class SettingsSchema
{
    private static readonly JsonSerializerOptions Indented = new()
    {
        WriteIndented = true,
        Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping,
    };

    public static string Of(ConfigSection root)
    {
        var schema = ObjectOf(root);
        schema.Insert(0, "$schema", "http://json-schema.org/draft-07/schema#");
        return schema.ToJsonString(Indented) + "\n";
    }

    private static JsonObject ObjectOf(ConfigSection section)
    {
        var settings = section.Declared.Values;
        var schema = new JsonObject
        {
            ["type"] = "object",
            ["additionalProperties"] = false,
            ["properties"] = new JsonObject(settings.Select(setting => KeyValuePair.Create(setting.Key, (JsonNode?)Describe(setting)))),
        };
        if (settings.Any(setting => setting.IsRequired))
            schema["required"] = ArrayOf(settings.Where(setting => setting.IsRequired).Select(setting => setting.Key));
        return schema;
    }

    private static JsonArray ArrayOf(params IEnumerable<string> texts) => new([.. texts.Select(text => (JsonNode)text)]);

    private static JsonObject Describe(Setting setting)
    {
        JsonObject schema = setting.Kind switch
        {
            SettingKind.Text => new() { ["type"] = "string" },
            SettingKind.Flag => new() { ["type"] = ArrayOf("boolean", "string") },
            SettingKind.Number or SettingKind.Duration or SettingKind.Size => new() { ["type"] = ArrayOf("number", "string") },
            SettingKind.List => ListOf(new() { ["type"] = "string" }),
            SettingKind.Choice => new() { ["enum"] = ArrayOf(setting.Choices) },
            SettingKind.Choices => ListOf(new() { ["enum"] = ArrayOf(setting.Choices) }),
            SettingKind.Map => new() { ["type"] = "object" },
            SettingKind.Tree => new() { ["type"] = "array", ["items"] = new JsonObject { ["$ref"] = "#/properties/documents/items" } },
            SettingKind.Child => ObjectOf(setting.Sections[0]),
            _ => new() { ["type"] = "array", ["items"] = setting.Key == "sinks" ? Sinks(setting.Sections) : ObjectOf(setting.Sections[0]) },
        };
        if (setting.Kind is SettingKind.Child or SettingKind.Children)
            return schema;
        var meaning = Link().Replace(setting.Meaning, "$1");
        schema.Insert(0, "description", setting.Default is { } otherwise ? $"{meaning} Default: {otherwise}" : meaning);
        return schema;

        static JsonObject ListOf(JsonObject item) => new() { ["type"] = ArrayOf("array", "string"), ["items"] = item };
    }

    /// <summary>
    /// Returns the schema of a sink. A plugin has keys of its own, so only the built-in types are checked. A setting that several
    /// types share is defined once.
    /// </summary>
    private static JsonObject Sinks(List<ConfigSection> sections)
    {
        var shared = new JsonObject();
        var cases = new JsonArray();
        foreach (var section in sections)
        {
            var schema = ObjectOf(section);
            var properties = schema["properties"]!.AsObject();
            foreach (var (key, setting) in properties.ToList())
            {
                shared[key] ??= setting!.DeepClone();
                if (JsonNode.DeepEquals(shared[key], setting))
                    properties[key] = new JsonObject { ["$ref"] = $"#/properties/sinks/items/definitions/{key}" };
            }

            var isOfType = JsonNode.Parse($$"""{ "properties": { "type": { "const": "{{section.Raw("type")!.Text}}" } } }""");
            cases.Add(new JsonObject { ["if"] = isOfType, ["then"] = schema });
        }

        return new JsonObject { ["required"] = ArrayOf("type"), ["allOf"] = cases, ["definitions"] = shared };
    }

    [GeneratedRegex(@"\[([^\]]*)\]\([^)]*\)")]
    private static partial Regex Link();
}
