using System.Text;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Writes the Avro schema that Confluent's converter derives from a Connect schema, member for member.</summary>
internal sealed partial class AvroSchemaText
{
    private const string DefaultNamespace = "io.confluent.connect.avro";
    private const string DefaultPrecision = "64";

    private readonly bool _hasMetadata;
    private readonly bool _scrubsNames;
    private readonly HashSet<string> _defined = [];
    private int _unnamed;

    private AvroSchemaText(bool hasMetadata, bool scrubsNames)
    {
        _hasMetadata = hasMetadata;
        _scrubsNames = scrubsNames;
    }

    /// <exception cref="SchemaRefusedException">A name is not legal in Avro.</exception>
    public static string Of(ConnectSchema schema, bool hasMetadata, bool scrubsNames) =>
        new AvroSchemaText(hasMetadata, scrubsNames).Describe(schema, space: "").ToJsonString(JsonSchemaText.Plain);

    private static string? LogicalTypeOf(ConnectSchema schema) => schema.Name switch
    {
        ConnectSchema.DecimalName => "decimal",
        ConnectSchema.DateName => "date",
        ConnectSchema.TimeName => "time-millis",
        ConnectSchema.TimestampName => "timestamp-millis",
        _ => null,
    };

    /// <summary>Avro gives bytes as a text with a character for each.</summary>
    private static JsonNode? DefaultOf(ConnectSchema schema)
    {
        var value = JsonNode.Parse(schema.Default ?? "null");
        return value is not null && schema.Type == "bytes" ? Encoding.Latin1.GetString(Convert.FromBase64String((string)value!)) : value;
    }

    private static ConnectSchema MapEntry(ConnectSchema map) =>
        ConnectSchema.Struct($"{DefaultNamespace}.MapEntry", null, ("key", map.Parts[0].Schema), ("value", map.Parts[1].Schema));

    private JsonNode Describe(ConnectSchema schema, string space)
    {
        var type = schema.Fields is null ? Unnamed(schema, space) : Record(schema, space, hasMetadata: true);
        if (!schema.Optional)
            return type;
        return schema.Default is null ? new JsonArray("null", type) : new JsonArray(type, "null");
    }

    private JsonNode Unnamed(ConnectSchema schema, string space)
    {
        var name = schema.Type switch
        {
            "int8" or "int16" or "int32" => "int",
            "int64" => "long",
            _ => schema.IsPairs ? "array" : schema.Type,
        };
        var type = new JsonObject { ["type"] = name };
        if (schema.IsPairs)
            type["items"] = Record(MapEntry(schema), space, hasMetadata: false);
        else if (schema.Parts is [.., var (part, item)])
            type[part] = Describe(item, space);
        if (schema.Name == ConnectSchema.DecimalName)
        {
            type["scale"] = int.Parse(schema.Parameter("scale")!, provider: null);
            type["precision"] = int.Parse(schema.Parameter("connect.decimal.precision") ?? DefaultPrecision, provider: null);
        }

        AddMetadata(schema, type);
        if (LogicalTypeOf(schema) is { } logical)
            type["logicalType"] = logical;
        return type.Count == 1 ? name : type;
    }

    /// <summary>A record is defined where it first appears, and named from then on.</summary>
    private JsonNode Record(ConnectSchema schema, string outerSpace, bool hasMetadata)
    {
        var fullName = schema.Name ?? $"{DefaultNamespace}.ConnectDefault{(++_unnamed > 1 ? _unnamed : "")}";
        var dot = fullName.LastIndexOf('.');
        var space = dot < 0 ? "" : fullName[..dot];
        space = _scrubsNames ? string.Join('.', space.Split('.').Select(Scrubbed)) : space;
        var name = Legal(fullName[(dot + 1)..], fullName);
        if (!_defined.Add(fullName))
            return space == outerSpace || space.Length == 0 ? name : $"{space}.{name}";

        var record = new JsonObject { ["type"] = "record", ["name"] = name };
        if (space != outerSpace)
            record["namespace"] = space;
        var names = Array.ConvertAll(schema.Fields!, field => Legal(field.Name, fullName));
        if (names.CountBy(field => field).FirstOrDefault(field => field.Value > 1).Key is { } twice)
            throw new SchemaRefusedException($"Two fields of {fullName} are both \"{twice}\" in Avro. Rename or exclude one column.");
        record["fields"] = new JsonArray([.. names.Zip(schema.Fields!, (field, member) => Field(field, member.Schema, space))]);
        if (hasMetadata)
            AddMetadata(schema, record);
        return record;
    }

    private JsonObject Field(string name, ConnectSchema schema, string space)
    {
        var field = new JsonObject { ["name"] = name, ["type"] = Describe(schema, space) };
        if (schema.Optional || schema.Default is not null)
            field["default"] = DefaultOf(schema);
        return field;
    }

    private void AddMetadata(ConnectSchema schema, JsonObject type)
    {
        if (!_hasMetadata)
            return;
        (string Name, JsonNode? Value)[] members =
        [
            ("connect.doc", schema.Doc),
            ("connect.version", schema.Version),
            ("connect.parameters", JsonSchemaText.ParametersOf(schema)),
            ("connect.default", DefaultOf(schema)),
            ("connect.name", schema.Name),
            ("connect.type", schema.Type is "int8" or "int16" ? schema.Type : null),
        ];
        foreach (var (name, value) in members.Where(member => member.Value is not null))
            type[name] = value;
    }

    private string Legal(string name, string owner)
    {
        name = _scrubsNames ? Scrubbed(name) : name;
        return LegalName().IsMatch(name) ? name : throw new SchemaRefusedException(
            $"\"{name}\" in {owner} is not a legal name in Avro. Set debezium.fieldNames and schemaNames to \"avro\", "
            + "or rename or exclude the column.");
    }

    /// <summary>The converter's <c>scrub.invalid.names</c> encodes a name as for a URL, and then replaces what is still illegal.</summary>
    private static string Scrubbed(string name)
    {
        var parts = name.EnumerateRunes().Select(rune => rune.Value switch
        {
            < 128 when char.IsAsciiLetterOrDigit((char)rune.Value) => rune.ToString(),
            '_' or ' ' or '.' or '-' or '*' => "_",
            _ => string.Concat(Encoding.UTF8.GetBytes(rune.ToString()).Select(value => $"_{value:X2}")),
        });
        var scrubbed = string.Concat(parts);
        return scrubbed is [>= '0' and <= '9', ..] ? "x" + scrubbed : scrubbed;
    }

    // Java's Avro library takes any letter.
    [GeneratedRegex(@"\A[\p{L}_][\p{L}\p{Nd}_]*\z")]
    private static partial Regex LegalName();
}
