using System.Globalization;
using System.Numerics;
using System.Text.RegularExpressions;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Replaces a struct with one of its fields.</summary>
internal sealed class ExtractField(TransformProperties properties) : PartTransform(properties)
{
    private readonly string[] _path = properties.Choice("field.syntax.version", "V1", "V2") == "V1"
        ? [properties.Required("field")]
        : [.. Regex.Matches(properties.Required("field"), "`([^`]*)`|([^.]+)").Select(step => step.Groups[1].Value + step.Groups[2].Value)];

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record) => _path.Aggregate(part, Step);

    private ConnectValue Step(ConnectValue outer, string field) => outer.IsNull && outer.Schema.IndexOf(field) is >= 0 and var index
        ? ConnectValue.Null(outer.Schema.Fields![index].Schema)
        : Read(outer.Member(field));
}

/// <summary>Adds the record's topic, partition or time, or a fixed text, as fields.</summary>
internal sealed class InsertField : PartTransform
{
    private readonly List<(string Name, ConnectSchema Schema, Func<ConnectRecord, ConnectJson, ConnectJson> Write)> _fields = [];

    public InsertField(TransformProperties properties)
        : base(properties)
    {
        var text = properties.Text("static.value");
        Add("topic.field", new("string"), (record, json) => json.String(record.Topic));
        Add("partition.field", new("int32"), (record, json) => json.Number(record.Partition));
        Add("timestamp.field", new("int64", ConnectSchema.TimestampName, 1), (record, json) => json.Number(record.Timestamp));
        Add("static.field", new("string"), (_, json) => json.String(text));
        if (_fields.Count == 0 || (text is null) != (properties.Text("static.field") is null))
            throw properties.Invalid("static.field", "goes with static.value, and is needed unless another field is inserted");

        // A name that ends with ! makes the field required, and one that ends with ? or neither makes it optional.
        void Add(string property, ConnectSchema schema, Func<ConnectRecord, ConnectJson, ConnectJson> write)
        {
            if (properties.Text(property) is { } name)
                _fields.Add((name[^1] is '!' or '?' ? name[..^1] : name, schema with { Optional = name[^1] != '!' }, write));
        }
    }

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record)
    {
        if (part.IsNull)
            return part;
        var added = _fields.Select(field => ConnectValue.Of(field.Schema, json => field.Write(record, json)));
        return new ConnectValue(SchemaFor(part), [.. part.Members.Select(Read), .. added]);
    }

    protected override ConnectSchema Describe(ConnectSchema schema)
    {
        if (_fields.Find(field => schema.IndexOf(field.Name) >= 0).Name is { } taken)
            throw new UnencodableException($"InsertField adds \"{taken}\", and the record has a field of that name.");
        return schema.WithFields([.. FieldsOf(schema), .. _fields.Select(field => (field.Name, field.Schema))]);
    }
}

/// <summary>Drops and renames fields.</summary>
internal sealed class ReplaceField : PartTransform
{
    private readonly string[] _included, _excluded;
    private readonly Dictionary<string, string> _renames = [];

    public ReplaceField(TransformProperties properties)
        : base(properties)
    {
        _included = [.. properties.List("include"), .. properties.List("whitelist")];
        _excluded = [.. properties.List("exclude"), .. properties.List("blacklist")];
        foreach (var rename in properties.List("renames"))
        {
            if (rename.Split(':') is not [var from, var to])
                throw properties.Invalid("renames", "must list pairs such as old:new");
            _renames[from] = to;
        }
    }

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record) => part.IsNull
        ? part
        : new ConnectValue(SchemaFor(part), [.. MembersOf(part).Where(member => Keeps(member.Name)).Select(member => member.Value)]);

    protected override ConnectSchema Describe(ConnectSchema schema) => schema.WithFields(FieldsOf(schema)
        .Where(field => Keeps(field.Name))
        .Select(field => (_renames.GetValueOrDefault(field.Name, field.Name), field.Schema)));

    private bool Keeps(string field) => !_excluded.Contains(field) && (_included.Length == 0 || _included.Contains(field));
}

/// <summary>Replaces fields' values with their types' zeros, or with a fixed value. A null stays null.</summary>
internal sealed class MaskField(TransformProperties properties) : PartTransform(properties)
{
    private readonly string[] _fields = properties.RequiredList("fields");
    private readonly string? _replacement = properties.Text("replacement");

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record)
    {
        if (part.IsNull)
            return part;
        var members = MembersOf(part).Select(member => _fields.Contains(member.Name) ? Mask(member.Value) : member.Value);
        return new ConnectValue(part.Schema, [.. members]);
    }

    private ConnectValue Mask(ConnectValue value) => value.IsNull ? value : ConnectValue.Of(value.Schema, json => WriteMask(value, json));

    private void WriteMask(ConnectValue value, ConnectJson json) => _ = value.Schema.Type switch
    {
        "string" => json.String(_replacement ?? ""),
        "int8" or "int16" or "int32" or "int64" => json.Number(long.Parse(_replacement ?? "0", CultureInfo.InvariantCulture)),
        "float" or "double" => json.Real(double.Parse(_replacement ?? "0", CultureInfo.InvariantCulture), value.Schema.Type == "float"),
        "bytes" when value.Schema.Name == ConnectSchema.DecimalName => WriteDecimal(value, json),
        "boolean" when _replacement is null => json.Boolean(false),
        "array" or "map" when _replacement is null => json.Raw(value.Json[0] == '[' ? "[]"u8 : "{}"u8),
        _ => throw new UnencodableException($"MaskField cannot mask a value of the type {value.Schema.Type} in this way."),
    };

    /// <summary>The mask has the form of the value that it replaces: bytes, or a number.</summary>
    private ConnectJson WriteDecimal(ConnectValue value, ConnectJson json)
    {
        var scale = value.ToDecimal().Scale;
        var unscaled = new BigInteger(decimal.Parse(_replacement ?? "0", CultureInfo.InvariantCulture) * (decimal)Math.Pow(10, scale));
        return value.Json[0] == '"'
            ? json.Bytes(unscaled.ToByteArray(isBigEndian: true))
            : json.Raw(ConnectDecimalText.Of((unscaled, scale)));
    }
}

/// <summary>Copies or moves fields to headers.</summary>
internal sealed class HeaderFrom : PartTransform
{
    private readonly string[] _fields, _headers;
    private readonly bool _moves;

    public HeaderFrom(TransformProperties properties)
        : base(properties)
    {
        _fields = properties.RequiredList("fields");
        _headers = properties.RequiredList("headers");
        _moves = properties.Choice("operation", "copy", "move") == "move";
        if (_fields.Length != _headers.Length)
            throw properties.Invalid("headers", "must name one header for each of the fields");
    }

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record)
    {
        if (part.IsNull)
            return part;
        record.Headers.AddRange(_headers.Zip(_fields, (header, field) => (header, Read(part.Member(field)))));
        if (!_moves)
            return part;
        var kept = MembersOf(part).Where(member => !_fields.Contains(member.Name));
        return new ConnectValue(SchemaFor(part), [.. kept.Select(member => member.Value)]);
    }

    protected override ConnectSchema Describe(ConnectSchema schema) =>
        schema.WithFields(FieldsOf(schema).Where(field => !_fields.Contains(field.Name)));
}
