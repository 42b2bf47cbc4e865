using System.Globalization;
using System.Numerics;
using System.Text;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Gives some fields, or a whole key or value, another primitive type. Numbers are narrowed as Java narrows them.</summary>
internal sealed class Cast : PartTransform
{
    private const string Whole = "";

    private readonly Dictionary<string, string> _types = [];

    public Cast(TransformProperties properties)
        : base(properties)
    {
        foreach (var parts in properties.RequiredList("spec").Select(entry => entry.Split(':', StringSplitOptions.TrimEntries)))
        {
            _types[parts.Length > 1 ? parts[0] : Whole] = parts[^1].ToLowerInvariant() switch
            {
                "float32" => "float",
                "float64" => "double",
                var same and ("int8" or "int16" or "int32" or "int64" or "boolean" or "string") when parts.Length <= 2 => same,
                _ => throw properties.Invalid("spec", "must list entries such as id:int64, each with a primitive type"),
            };
        }
    }

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record)
    {
        if (part.IsNull)
            return part;
        var schema = SchemaFor(part);
        if (_types.ContainsKey(Whole))
            return To(schema, part);
        var members = MembersOf(part).Zip(
            schema.Fields!, (member, field) => _types.ContainsKey(member.Name) ? To(field.Schema, member.Value) : member.Value);
        return new ConnectValue(schema, [.. members]);
    }

    protected override ConnectSchema Describe(ConnectSchema schema)
    {
        if (_types.TryGetValue(Whole, out var whole))
            return Retyped(schema, whole);
        var fields = FieldsOf(schema)
            .Select(field => _types.TryGetValue(field.Name, out var type) ? (field.Name, Retyped(field.Schema, type)) : field);
        return schema with { Fields = [.. fields] };
    }

    private static ConnectSchema Retyped(ConnectSchema schema, string type)
    {
        var plain = new ConnectSchema(type) { Optional = schema.Optional };
        if (schema.Default is null)
            return plain;
        return plain with { Default = Encoding.UTF8.GetString(To(plain, ConnectValue.Null(schema).OrDefault).Json) };
    }

    private static ConnectValue To(ConnectSchema schema, ConnectValue value)
    {
        if (value.IsNull)
            return ConnectValue.Null(schema);
        var isBytes = value.Schema is { Type: "bytes", Name: not ConnectSchema.DecimalName };
        if (value.Schema.Type is "struct" or "array" or "map" || (isBytes && schema.Type != "string"))
            throw new UnencodableException($"Cast cannot turn a value of the type {value.Schema.Type} into {schema.Type}.");
        return ConnectValue.Of(schema, json => _ = schema.Type switch
        {
            "string" => json.String(JavaText.OfHeader(value)),
            "boolean" when value.Schema.Type == "string" => json.Boolean(value.Text.Equals("true", StringComparison.OrdinalIgnoreCase)),
            "boolean" => json.Boolean(Integer(value, bits: 64) != 0),
            "float" => json.Real(float.Parse(Digits(value), CultureInfo.InvariantCulture), isSingle: true),
            "double" => json.Real(double.Parse(Digits(value), CultureInfo.InvariantCulture)),
            _ => json.Number(Integer(value, int.Parse(schema.Type.AsSpan("int".Length), CultureInfo.InvariantCulture))),
        });
    }

    private static string Digits(ConnectValue value) => value.Schema.Type switch
    {
        "boolean" => value.Text == "true" ? "1" : "0",
        "bytes" => JavaText.Of(value),
        "float" => ((double)float.Parse(value.Text, CultureInfo.InvariantCulture)).ToString(CultureInfo.InvariantCulture),
        _ => value.Text,
    };

    /// <summary>A text must fit. A floating-point number is clamped to an int or a long, and any number then loses its high bits.</summary>
    private static long Integer(ConnectValue value, int bits)
    {
        long number;
        if (value.Schema.Type is "float" or "double")
        {
            var real = double.Parse(Digits(value), CultureInfo.InvariantCulture);
            number = bits == 64 ? (long)real : (int)real;
        }
        else
        {
            var digits = value.Schema.Type == "string" ? value.Text : Digits(value).Split('.')[0];
            number = (long)(ulong)(BigInteger.Parse(digits, CultureInfo.InvariantCulture) & ulong.MaxValue);
        }

        var narrowed = number << (64 - bits) >> (64 - bits);
        var fits = value.Schema.Type != "string" || narrowed == long.Parse(value.Text, CultureInfo.InvariantCulture);
        return fits ? narrowed : throw new OverflowException();
    }
}
