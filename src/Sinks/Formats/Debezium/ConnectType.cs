using System.Globalization;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Writes a value from PostgreSQL's text form.</summary>
internal delegate void ValueWriter(ReadOnlySpan<byte> text, ConnectJson json);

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

    /// <summary>Makes the type for binary data. Its writer takes the bytes themselves, not their text form.</summary>
    public static ConnectType Binary(DebeziumSettings settings) => settings.Binary switch
    {
        BinaryMode.Bytes => new(
            new("bytes"),
            (bytes, json) => json.Bytes(bytes),
            Zero: "\"\"",
            Unchanged: ConnectJson.Of(json => json.Bytes(Encoding.UTF8.GetBytes(settings.Placeholder)))),
        BinaryMode.Base64 => Text(settings) with { Write = (bytes, json) => json.Bytes(bytes) },
        BinaryMode.Base64UrlSafe => Text(settings) with { Write = (bytes, json) => json.String(ToUrlSafeBase64(bytes)) },
        _ => Text(settings) with { Write = (bytes, json) => json.String(Convert.ToHexStringLower(bytes)) },
    };

    public static ConnectType Text(DebeziumSettings settings, string? name = null) => new(
        new("string", name, name is null ? null : 1),
        (text, json) => json.String(text),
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
        "money" => ConnectDecimals.Money(settings),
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
        _ => ConnectTimes.Of(type, settings) ?? ConnectShapes.Of(type.Name),
    };

    private static ConnectType? ArrayOf(DataType element, DebeziumSettings settings)
    {
        if (element.Name is "money" or "name" or "interval" or "bit" or "varbit" or "xml" or "point" or "refcursor")
            return null;
        if ((Known(element, settings) ?? Unknown(settings)) is not { } item)
            return null;
        var placeholder = Encoding.UTF8.GetBytes(settings.Placeholder);
        var unchanged = element.Name switch
        {
            "text" or "varchar" or "bpchar" or "json" or "jsonb" or "bytea" => $"[{item.Unchanged}]",
            "int4" or "int8" or "date" => $"[{string.Join(',', placeholder.Select(value => (sbyte)value))}]",
            "uuid" => $"[\"{NameUuid(placeholder)}\"]",
            _ => "null",
        };
        var itemSchema = element.Labels is null ? item.Schema.OrNull : item.Schema;
        return new(ConnectSchema.ArrayOf(itemSchema), item.Write, "[]", unchanged) { IsArray = true };
    }

    private static ConnectType Boolean() => new(
        new("boolean"),
        (text, json) => json.Raw(text is [(byte)'t' or (byte)'1', ..] ? "true"u8 : "false"u8),
        Zero: "false");

    private static ConnectType Integer(string type) => new(new(type), (text, json) => json.Raw(text), "0");

    private static ConnectType Float() => new(
        new("float"),
        (text, json) => json.Real(float.Parse(text, CultureInfo.InvariantCulture), isSingle: true),
        Zero: "0.0");

    /// <summary>The text is <c>\x</c> followed by the bytes in hex.</summary>
    private static ConnectType Bytea(DebeziumSettings settings)
    {
        var binary = Binary(settings);
        return binary with { Write = (text, json) => binary.Write(Convert.FromHexString(text[2..]), json) };
    }

    /// <summary>The last bit of the text is the lowest bit of the first byte. Zero bytes at the end are left out.</summary>
    private static ConnectType Bits(int length)
    {
        var schema = new ConnectSchema("bytes", "io.debezium.data.Bits", 1) { Parameters = [("length", $"{length}")] };
        return WithZero(schema, "", (text, json) =>
        {
            var bytes = new byte[(text.Length + 7) / 8];
            for (var i = 0; i < text.Length; i++)
                bytes[i / 8] |= (byte)((text[^(i + 1)] & 1) << (i % 8));
            json.Bytes(bytes.AsSpan().TrimEnd((byte)0));
        });
    }

    private static ConnectType Vector(string name, string item)
    {
        var schema = ConnectSchema.ArrayOf(new(item)) with { Name = $"io.debezium.data.{name}Vector", Version = 1 };
        return new(schema, WriteVector, "[]");

        void WriteVector(ReadOnlySpan<byte> text, ConnectJson json)
        {
            foreach (var (index, number) in ConnectShapes.NumbersIn(text).Index())
                json.Raw(index == 0 ? "["u8 : ","u8).Real(number, isSingle: item == "float");
            json.Raw("]"u8);
        }
    }

    private static ConnectType Hstore(DebeziumSettings settings)
    {
        var placeholder = ConnectJson.Quote(settings.Placeholder);
        var unchanged = $"{{{placeholder}:{placeholder}}}";
        if (settings.HstoreAsMap)
        {
            var map = ConnectSchema.MapTo(DebeziumSchemas.Text.OrNull);
            return new(map, (text, json) => json.Raw(HstoreText.ToJson(text)), "{}", unchanged);
        }

        var schema = Text(settings, "io.debezium.data.Json").Schema;
        return new(schema, (text, json) => json.String(HstoreText.ToJson(text)), "\"{}\"", ConnectJson.Quote(unchanged));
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
