using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Writes the JSON Schema that Confluent's converter derives from a Connect schema.</summary>
internal static class JsonSchemaText
{
    public static JsonSerializerOptions Plain { get; } = new() { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping };

    public static string Of(ConnectSchema schema, bool decimalsAreNumbers) =>
        Describe(schema, index: null, decimalsAreNumbers).ToJsonString(Plain);

    public static JsonObject? ParametersOf(ConnectSchema schema) => schema.Parameters is { } parameters
        ? new(parameters.Select(parameter => KeyValuePair.Create(parameter.Name, (JsonNode?)parameter.Value)))
        : null;

    private static JsonObject Describe(ConnectSchema schema, int? index, bool decimalsAreNumbers)
    {
        var (type, connectType) = schema.Type switch
        {
            "int8" or "int16" or "int32" or "int64" => ("integer", schema.Type),
            "float" => ("number", "float32"),
            "double" => ("number", "float64"),
            "bytes" => (decimalsAreNumbers && schema.Name == ConnectSchema.DecimalName ? "number" : "string", "bytes"),
            "map" => ("object", "map"),
            "struct" => ("object", null),
            var same => (same, null),
        };
        var properties = schema.Fields?.Select(
            (field, place) => KeyValuePair.Create(field.Name, (JsonNode?)Describe(field.Schema, place, decimalsAreNumbers)));
        var item = schema.Parts is [.., var last] ? Describe(last.Schema, index: null, decimalsAreNumbers) : null;
        if (schema.IsPairs)
        {
            var entry = ConnectSchema.Struct(null, null, ("key", schema.Parts[0].Schema), ("value", schema.Parts[1].Schema));
            type = "array";
            item = Describe(entry, index: null, decimalsAreNumbers);
        }

        var described = ObjectOf(
            ("type", type),
            ("title", schema.Name),
            ("description", schema.Doc),
            ("default", schema.Default is null ? null : JsonNode.Parse(schema.Default)),
            ("connect.index", schema.Optional ? null : index),
            ("connect.version", schema.Version),
            ("connect.parameters", ParametersOf(schema)),
            ("connect.type", connectType),
            ("properties", properties is null ? null : new JsonObject(properties)),
            (type == "object" ? "additionalProperties" : "items", item));
        return schema.Optional
            ? ObjectOf(("connect.index", index), ("oneOf", new JsonArray(ObjectOf(("type", "null")), described)))
            : described;
    }

    private static JsonObject ObjectOf(params (string Name, JsonNode? Value)[] members) =>
        new(members.Where(member => member.Value is not null).Select(member => KeyValuePair.Create(member.Name, member.Value)));
}
