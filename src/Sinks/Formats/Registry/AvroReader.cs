using System.Buffers.Binary;
using System.Text.Json;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Reads Avro's binary form as JSON, for a comparison. Bytes become base64, and a union becomes its value.</summary>
internal ref struct AvroReader
{
    private readonly Dictionary<string, (JsonElement Schema, string Space)> _named = [];
    private readonly ConnectJson _json = new();
    private ReadOnlySpan<byte> _rest;

    private AvroReader(ReadOnlySpan<byte> body) => _rest = body;

    /// <exception cref="FormatException">The bytes do not fit the schema.</exception>
    public static byte[] ToJson(string schema, ReadOnlySpan<byte> body)
    {
        var reader = new AvroReader(body);
        var root = JsonElement.Parse(schema, new JsonDocumentOptions { MaxDepth = 512 });
        if (root.ValueKind == JsonValueKind.String && root.ValueEquals("bytes"))
            return reader._json.Bytes(body).Take();
        reader.Define(root, space: "");
        reader.Read(root, space: "");
        return reader._rest.IsEmpty ? reader._json.Take() : throw Misfit();
    }

    private static FormatException Misfit() => new("The bytes do not fit their Avro schema.");

    private static string SpaceOf(JsonElement type, string outer) =>
        type.TryGetProperty("namespace", out var space) ? space.ToString() : outer;

    /// <summary>A named type may be defined in a branch that the data does not take.</summary>
    private readonly void Define(JsonElement type, string space)
    {
        if (type.ValueKind == JsonValueKind.Array)
        {
            foreach (var each in type.EnumerateArray())
                Define(each, space);
        }

        if (type.ValueKind != JsonValueKind.Object)
            return;
        if (type.GetProperty("type").ToString() is "record" or "enum" or "fixed")
        {
            space = SpaceOf(type, space);
            _named[$"{space}.{type.GetProperty("name")}"] = (type, space);
        }

        foreach (var member in type.EnumerateObject().Where(member => member.Name is "type" or "fields" or "items" or "values"))
            Define(member.Value, space);
    }

    private void Read(JsonElement type, string space)
    {
        if (type.ValueKind == JsonValueKind.Array)
        {
            Read(type[Index(type)], space);
            return;
        }

        var name = (type.ValueKind == JsonValueKind.Object ? type.GetProperty("type") : type).ToString();
        if (name == "record")
            ReadRecord(type, SpaceOf(type, space));
        else if (name is "array" or "map")
            ReadItems(type.GetProperty(name == "map" ? "values" : "items"), isMap: name == "map", space);
        else if (_named.TryGetValue(name, out var named) || _named.TryGetValue($"{space}.{name}", out named))
            Read(named.Schema, named.Space);
        else
            ReadScalar(name, type);
    }

    private void ReadScalar(string name, JsonElement type) => _ = name switch
    {
        "null" => _json.Null(),
        "boolean" => _json.Boolean(Take(1)[0] != 0),
        "int" or "long" => _json.Number(Long()),
        "float" => _json.Real(BinaryPrimitives.ReadSingleLittleEndian(Take(sizeof(float))), isSingle: true),
        "double" => _json.Real(BinaryPrimitives.ReadDoubleLittleEndian(Take(sizeof(double)))),
        "string" => _json.String(Take(Long())),
        "bytes" => _json.Bytes(Take(Long())),
        "fixed" => _json.Bytes(Take(type.GetProperty("size").GetInt32())),
        "enum" => _json.String(type.GetProperty("symbols")[Index(type.GetProperty("symbols"))].GetString()),
        _ => throw Misfit(),
    };

    private void ReadRecord(JsonElement type, string space)
    {
        _json.Raw("{"u8);
        foreach (var (index, field) in type.GetProperty("fields").EnumerateArray().Index())
        {
            _json.Raw(index > 0 ? ","u8 : default).String(field.GetProperty("name").GetString()).Raw(":"u8);
            Read(field.GetProperty("type"), space);
        }

        _json.Raw("}"u8);
    }

    private void ReadItems(JsonElement item, bool isMap, string space)
    {
        _json.Raw(isMap ? "{"u8 : "["u8);
        var isFirst = true;
        while (Long() is not 0 and var count)
        {
            // A negative count is followed by the block's size.
            if (count < 0)
                Long();
            if (Math.Abs(count) > _rest.Length)
                throw Misfit();
            for (var i = 0; i < Math.Abs(count); i++, isFirst = false)
            {
                _json.Raw(isFirst ? default : ","u8);
                if (isMap)
                    _json.String(Take(Long())).Raw(":"u8);
                Read(item, space);
            }
        }

        _json.Raw(isMap ? "}"u8 : "]"u8);
    }

    private int Index(JsonElement list) => Long() is >= 0 and var index && index < list.GetArrayLength() ? (int)index : throw Misfit();

    private long Long()
    {
        ulong zigzag = 0;
        for (var shift = 0; shift < 64; shift += 7)
        {
            var next = Take(1)[0];
            zigzag |= (ulong)(next & 0x7F) << shift;
            if (next < 0x80)
                return (long)(zigzag >> 1) ^ -(long)(zigzag & 1);
        }

        throw Misfit();
    }

    private ReadOnlySpan<byte> Take(long length)
    {
        if (length < 0 || length > _rest.Length)
            throw Misfit();
        var taken = _rest[..(int)length];
        _rest = _rest[(int)length..];
        return taken;
    }
}
