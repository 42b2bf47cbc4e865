using System.Globalization;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Writes a value from PostgreSQL's text form.</summary>
internal delegate void ValueWriter(ReadOnlySpan<byte> text, ValueOutput output);

/// <summary>Writes a value from PostgreSQL's text form, as JSON.</summary>
internal delegate void JsonValueWriter(ReadOnlySpan<byte> text, ConnectJson json);

/// <summary>How Debezium represents one PostgreSQL type.</summary>
/// <param name="Schema">The type's Connect schema.</param>
/// <param name="Write">Writes a value, or one element if the type is an array.</param>
/// <param name="Zero">The JSON for a NOT NULL column whose value the server did not send.</param>
/// <param name="Unchanged">The JSON for a large value that an update left alone.</param>
internal sealed record ConnectType(ConnectSchema Schema, ValueWriter Write, string Zero, string Unchanged = "null")
{
    public bool IsArray { get; private init; }

    /// <summary>Returns null for a type that Debezium leaves out.</summary>
    public static ConnectType? Of(DataType type, DebeziumSettings settings)
    {
        if (type.Element is { } element)
            return ArrayOf(element, settings);
        return Known(type, settings) ?? Unknown(settings);
    }

    /// <summary>Makes a type whose zero is given in PostgreSQL's text form, and is written like any other value.</summary>
    public static ConnectType WithZero(ConnectSchema schema, string zero, ValueWriter write)
    {
        var zeroJson = ConnectJson.Of(json => write(Encoding.UTF8.GetBytes(zero), json));
        return new(schema, write, zeroJson);
    }

    /// <summary>Makes a type whose values have several parts. They are written as JSON, which Avro's writer then converts.</summary>
    public static ConnectType Composite(ConnectSchema schema, string zero, JsonValueWriter write) =>
        WithZero(schema, zero, (text, output) =>
        {
            write(text, output.BeginJson());
            output.EndJson();
        });

    /// <summary>Makes the type for binary data. Its writer takes the bytes themselves, not their text form.</summary>
    public static ConnectType Binary(DebeziumSettings settings) => settings.Binary switch
    {
        BinaryMode.Bytes => new(
            new("bytes"),
            (bytes, output) => output.Bytes(bytes),
            Zero: "\"\"",
            Unchanged: ConnectJson.Of(json => json.Bytes(Encoding.UTF8.GetBytes(settings.Placeholder)))),
        BinaryMode.Base64 => Text(settings) with { Write = (bytes, output) => output.String(Convert.ToBase64String(bytes)) },
        BinaryMode.Base64UrlSafe => Text(settings) with { Write = (bytes, output) => output.String(ToUrlSafeBase64(bytes)) },
        _ => Text(settings) with { Write = (bytes, output) => output.String(Convert.ToHexStringLower(bytes)) },
    };

    public static ConnectType Text(DebeziumSettings settings, string? name = null) => new(
        new("string", name, name is null ? null : 1),
        (text, output) => output.String(text),
        Zero: "\"\"",
        Unchanged: ConnectJson.Quote(settings.Placeholder));

    private static string ToUrlSafeBase64(ReadOnlySpan<byte> bytes) =>
        Convert.ToBase64String(bytes).Replace('+', '-').Replace('/', '_');

    private static ConnectType? Unknown(DebeziumSettings settings) => settings.UnknownTypes ? Binary(settings) : null;

    private static ConnectType? Known(DataType type, DebeziumSettings settings) => type.Name switch
    {
        _ when type.Labels is { } labels => Text(settings) with { Schema = ConnectSchema.EnumOf(labels) },
        "bool" => Boolean(),
        "bit" or "varbit" => type.Modifier == 1 ? Boolean() : Bits(type.Modifier < 0 ? int.MaxValue : type.Modifier),
        "int2" => Integer("int16"),
        "int4" => Integer("int32"),
        "int8" or "oid" => Integer("int64"),
        "float4" => Float(),
        "float8" => ConnectDecimals.Double,
        "numeric" => ConnectDecimals.Numeric(type.Modifier, settings.Decimals),
        "money" => ConnectDecimals.Money(type.MoneyDigits ?? settings.MoneyDigits, settings),
        "text" or "varchar" or "bpchar" or "char" or "name" or "citext" => Text(settings),
        "isbn" or "inet" or "cidr" or "macaddr" or "macaddr8" => Text(settings),
        "int4range" or "int8range" or "numrange" or "daterange" or "tsrange" or "tstzrange" => Text(settings),
        "json" or "jsonb" => Text(settings, "io.debezium.data.Json"),
        "uuid" => Text(settings, "io.debezium.data.Uuid"),
        "xml" => Text(settings, "io.debezium.data.Xml"),
        "ltree" => Text(settings, "io.debezium.data.Ltree"),
        "tsvector" => Text(settings, "io.debezium.data.Tsvector"),
        "bytea" => Bytea(settings),
        "hstore" => Hstore(settings),
        "vector" => Vector("Double", "double"),
        "halfvec" => Vector("Float", "float"),
        "sparsevec" => SparseVector(),
        _ when settings.Times == TimeMode.Structured && StructuredTimes.Of(type) is { } structured => structured,
        _ => ConnectTimes.Of(type, settings) ?? ConnectShapes.Of(type.Name),
    };

    private static ConnectType? ArrayOf(DataType element, DebeziumSettings settings)
    {
        if (element.Name is "money" or "name" or "interval" or "bit" or "varbit" or "xml" or "point" or "refcursor")
            return null;
        var known = element.Domain is null || settings.DomainArrays ? Known(element, settings) : null;
        if ((known ?? Unknown(settings)) is not { } item)
            return null;
        var placeholder = Encoding.UTF8.GetBytes(settings.Placeholder);
        var unchanged = element.Name switch
        {
            _ when known is null => $"[{item.Unchanged}]",
            "text" or "varchar" or "bpchar" or "json" or "jsonb" or "bytea" => $"[{item.Unchanged}]",
            "date" when item.Schema.Type != "int32" => "null",
            "int4" or "int8" or "date" => $"[{string.Join(',', placeholder.Select(value => (sbyte)value))}]",
            "uuid" => $"[\"{NameUuid(placeholder)}\"]",
            _ => "null",
        };

        // Debezium lets items be null only in the arrays that it has a case of their own for.
        var hasOwnCase = known is not null && element is { Labels: null, Name: not ("tsvector" or "isbn" or "vector" or "halfvec") };
        var itemSchema = hasOwnCase ? item.Schema.OrNull : item.Schema;
        return new(ConnectSchema.ArrayOf(itemSchema), item.Write, "[]", unchanged) { IsArray = true };
    }

    private static ConnectType Boolean() => new(
        new("boolean"),
        (text, output) => output.Boolean(text is [(byte)'t' or (byte)'1', ..]),
        Zero: "false");

    private static ConnectType Integer(string type) => new(new(type), (text, output) => output.Integer(text), "0");

    private static ConnectType Float() => new(
        new("float"),
        (text, output) => output.Real(float.Parse(text, CultureInfo.InvariantCulture), isSingle: true),
        Zero: "0.0");

    /// <summary>The text is <c>\x</c> followed by the bytes in hex.</summary>
    private static ConnectType Bytea(DebeziumSettings settings)
    {
        var binary = Binary(settings);
        return binary with { Write = (text, output) => binary.Write(Convert.FromHexString(text[2..]), output) };
    }

    /// <summary>The last bit of the text is the lowest bit of the first byte. Zero bytes at the end are left out.</summary>
    private static ConnectType Bits(int length)
    {
        var schema = new ConnectSchema("bytes", "io.debezium.data.Bits", 1) { Parameters = [("length", $"{length}")] };
        return WithZero(schema, "", (text, output) =>
        {
            var bytes = new byte[(text.Length + 7) / 8];
            for (var i = 0; i < text.Length; i++)
                bytes[i / 8] |= (byte)((text[^(i + 1)] & 1) << (i % 8));
            output.Bytes(bytes.AsSpan().TrimEnd((byte)0));
        });
    }

    private static ConnectType Vector(string name, string item)
    {
        var schema = ConnectSchema.ArrayOf(new(item)) with { Name = $"io.debezium.data.{name}Vector", Version = 1 };
        return Composite(schema, "[0]", WriteVector) with { Zero = "[]" };

        void WriteVector(ReadOnlySpan<byte> text, ConnectJson json)
        {
            foreach (var (index, number) in ConnectShapes.NumbersIn(text).Index())
                json.Raw(index == 0 ? "["u8 : ","u8).Real(number, isSingle: item == "float");
            json.Raw("]"u8);
        }
    }

    /// <summary>The text is like <c>{1:1,3:2}/5</c>. In JSON, a map whose keys are not strings is a list of pairs.</summary>
    private static ConnectType SparseVector()
    {
        var index = new ConnectSchema("int16");
        var map = new ConnectSchema("map") { Parts = [("keys", index), ("values", new("double"))] };
        var schema = ConnectSchema.Struct("io.debezium.data.SparseDoubleVector", 1, ("dimensions", index), ("vector", map));
        return Composite(schema with { Doc = "Sparse double vector" }, "{}/0", (text, json) =>
        {
            var parts = Encoding.UTF8.GetString(text).Split([.. "{}:,/"], StringSplitOptions.RemoveEmptyEntries);
            json.Raw("{\"dimensions\":"u8).Raw(parts[^1]).Raw(",\"vector\":["u8);
            for (var i = 0; i + 1 < parts.Length; i += 2)
            {
                var number = double.Parse(parts[i + 1], CultureInfo.InvariantCulture);
                json.Raw(i == 0 ? "["u8 : ",["u8).Raw(parts[i]).Raw(","u8).Real(number).Raw("]"u8);
            }

            json.Raw("]}"u8);
        });
    }

    private static ConnectType Hstore(DebeziumSettings settings)
    {
        var placeholder = ConnectJson.Quote(settings.Placeholder);
        var unchanged = $"{{{placeholder}:{placeholder}}}";
        if (settings.HstoreAsMap)
        {
            var map = ConnectSchema.MapTo(DebeziumSchemas.Text.OrNull);
            return new(map, (text, output) => output.Json(Encoding.UTF8.GetBytes(HstoreText.ToJson(text))), "{}", unchanged);
        }

        var schema = Text(settings, "io.debezium.data.Json").Schema;
        return new(schema, (text, output) => output.String(HstoreText.ToJson(text)), "\"{}\"", ConnectJson.Quote(unchanged));
    }

    [System.Diagnostics.CodeAnalysis.SuppressMessage(
        "Security", "CA5351", Justification = "A version 3 UUID is defined by MD5, and protects nothing.")]
    private static Guid NameUuid(byte[] name)
    {
        var hash = MD5.HashData(name);

        // These bits hold the UUID's version and variant.
        hash[6] = (byte)((hash[6] & 0x0F) | 0x30);
        hash[8] = (byte)((hash[8] & 0x3F) | 0x80);
        return new Guid(hash, bigEndian: true);
    }
}
