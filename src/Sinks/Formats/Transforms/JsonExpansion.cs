using System.Text.Json;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Turns an outbox event's JSON text into a struct, with a schema that is inferred from that one event.</summary>
/// <param name="keepsNulls">Whether a member that is null gets a field of bytes. Otherwise it is left out.</param>
/// <param name="keepsEmptyArrays">Whether an empty array gets a field of strings. Otherwise it is left out.</param>
/// <param name="names">How the fields' names are adjusted.</param>
internal sealed class JsonExpansion(bool keepsNulls, bool keepsEmptyArrays, NameMode names)
{
    private static readonly JsonDocumentOptions Deep = new() { MaxDepth = 1000 };

    /// <summary>As in Debezium, what is not a JSON object, or has an array of mixed types, stays text.</summary>
    public ConnectValue Expand(string name, ConnectValue payload)
    {
        if (payload is not { IsNull: false, Schema.Type: "string", Text: ['{', ..] text })
            return payload;
        try
        {
            var root = JsonElement.Parse(text, Deep);
            var schema = Describe(name, root)!;
            return ConnectValue.Of(schema, json => Write(root, schema, json));
        }
        catch (Exception e) when (e is JsonException or FormatException or InvalidOperationException)
        {
            return payload;
        }
    }

    private static FormatException Mixed() => new("No one schema fits all the items of an array.");

    private static ConnectSchema Merge(ConnectSchema left, ConnectSchema right)
    {
        var fields = left.Fields!.Concat(right.Fields!)
            .GroupBy(field => field.Name)
            .Select(same => same.FirstOrDefault(field => field.Schema.Type != "bytes", same.First()));
        return left with { Fields = [.. fields] };
    }

    /// <summary>Members are found by their fields' names, so one whose name was adjusted is null, as in Debezium.</summary>
    private static void Write(JsonElement value, ConnectSchema schema, ConnectJson json)
    {
        if (value.ValueKind is JsonValueKind.Null or JsonValueKind.Undefined)
        {
            json.Null();
        }
        else if (schema.Fields is { } fields)
        {
            json.Raw("{"u8);
            foreach (var (index, (name, field)) in fields.Index())
            {
                json.Raw(index > 0 ? ","u8 : default).String(name).Raw(":"u8);
                Write(value.TryGetProperty(name, out var member) ? member : default, field, json);
            }

            json.Raw("}"u8);
        }
        else if (schema.Parts is [var (_, item)])
        {
            json.Raw("["u8);
            foreach (var (index, each) in value.EnumerateArray().Index())
                Write(each, item, json.Raw(index > 0 ? ","u8 : default));
            json.Raw("]"u8);
        }
        else
        {
            WriteScalar(value, schema.Type, json);
        }
    }

    private static void WriteScalar(JsonElement value, string type, ConnectJson json) => _ = type switch
    {
        "string" => json.String(value.GetString()),
        "boolean" => json.Boolean(value.GetBoolean()),
        "int32" => json.Number(value.GetInt32()),
        "int64" => json.Number(value.GetInt64()),

        // Debezium does not round a whole number that is too large for a long.
        "double" when value.GetRawText().AsSpan().ContainsAny(".eE") => json.Real(value.GetDouble()),
        _ => throw Mixed(),
    };

    private ConnectSchema? Describe(string? name, JsonElement value)
    {
        ConnectSchema? schema = value.ValueKind switch
        {
            JsonValueKind.String => new("string"),
            JsonValueKind.True or JsonValueKind.False => new("boolean"),
            JsonValueKind.Number when value.TryGetInt32(out _) => new("int32"),
            JsonValueKind.Number => new(value.TryGetInt64(out _) ? "int64" : "double"),
            JsonValueKind.Object => DescribeObject(name, value),
            JsonValueKind.Array when value.GetArrayLength() > 0 => ConnectSchema.ArrayOf(DescribeItems(name, value)),
            JsonValueKind.Array => keepsEmptyArrays ? ConnectSchema.ArrayOf(DebeziumSchemas.OptionalText) : null,
            _ => keepsNulls ? new("bytes") : null,
        };
        return schema?.OrNull;
    }

    private ConnectSchema DescribeObject(string? name, JsonElement value)
    {
        var fields = new OrderedDictionary<string, ConnectSchema>();
        foreach (var member in value.EnumerateObject())
        {
            var field = names.Adjust(member.Name, isField: true);
            if (Describe(name is null ? field : $"{name}.{field}", member.Value) is { } schema)
                fields.TryAdd(field, schema);
        }

        return ConnectSchema.Struct(name, null, [.. fields.Select(field => (field.Key, field.Value))]);
    }

    private ConnectSchema DescribeItems(string? name, JsonElement array)
    {
        var items = array.EnumerateArray().Where(item => item.ValueKind != JsonValueKind.Null).DefaultIfEmpty(array[0]);
        var schemas = items
            .Select(item => Describe(item.ValueKind == JsonValueKind.Object ? name : null, item) ?? throw Mixed())
            .ToList();
        if (schemas.Exists(schema => schema.Type != schemas[0].Type))
            throw Mixed();
        return schemas[0].Fields is null ? schemas[0] : schemas.Aggregate(Merge);
    }
}
