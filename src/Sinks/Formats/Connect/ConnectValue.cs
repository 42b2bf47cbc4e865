using System.Globalization;
using System.Numerics;
using System.Text;
using System.Text.Json;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>
/// A value with its schema, as transforms see it. It is held as the JSON converter would write it, and a struct is taken apart
/// only when a transform asks for its members.
/// </summary>
internal sealed class ConnectValue
{
    private static readonly byte[] NullJson = [.. "null"u8];
    private static readonly JsonReaderOptions Deep = new() { MaxDepth = int.MaxValue };

    private readonly ReadOnlyMemory<byte> _json;
    private ConnectValue[]? _members;

    public ConnectValue(ConnectSchema schema, ReadOnlyMemory<byte> json)
    {
        Schema = schema;
        _json = json;
    }

    public ConnectValue(ConnectSchema schema, ConnectValue[] members)
    {
        Schema = schema;
        _members = members;
    }

    public ConnectSchema Schema { get; }

    public bool IsNull => _members is null && _json.Span is [(byte)'n', ..];

    /// <summary>A struct's members, in the order of its schema. Do not change them.</summary>
    public ConnectValue[] Members => _members ??= Split();

    /// <summary>The JSON of a value that is no struct.</summary>
    public ReadOnlySpan<byte> Json => _json.Span;

    /// <summary>A string's content, or else the JSON.</summary>
    public string Text => _json.Span is [(byte)'"', ..] ? First().GetString()! : Encoding.UTF8.GetString(ToJson());

    public long Number => First().GetInt64();

    public byte[] Bytes => First().GetBytesFromBase64();

    /// <summary>What Connect's <c>Struct.get</c> gives: the schema's default in place of null.</summary>
    public ConnectValue OrDefault => IsNull && Schema.Default is { } otherwise ? new(Schema, Encoding.UTF8.GetBytes(otherwise)) : this;

    /// <summary>A struct's member. Null if it has no such field.</summary>
    public ConnectValue? this[string field] => Schema.IndexOf(field) is >= 0 and var index ? Members[index] : null;

    /// <summary>A struct's member, which it must have.</summary>
    public ConnectValue Member(string field) => this[field] ?? throw new UnencodableException(
        $"A transform needs the field \"{field}\", which {Schema.Name ?? "the record"} lacks. Correct the name, or add a predicate.");

    public static ConnectValue Null(ConnectSchema schema) => new(schema, NullJson);

    public static ConnectValue Of(ConnectSchema schema, string? text) => Of(schema, json => json.String(text));

    public static ConnectValue Of(ConnectSchema schema, long? number) => Of(schema, json => json.Number(number));

    public static ConnectValue Of(ConnectSchema schema, Action<ConnectJson> write)
    {
        var json = new ConnectJson();
        write(json);
        return new(schema, json.Leave());
    }

    /// <summary>The same data under a schema with the same shape and the same names of fields.</summary>
    public ConnectValue As(ConnectSchema schema) => _members is null || !_json.IsEmpty
        ? new(schema, _json)
        : new(schema, [.. _members.Zip(schema.Fields!, (member, field) => member.As(field.Schema))]);

    /// <summary>A decimal as its digits and the number of them that follow the point.</summary>
    public (BigInteger Unscaled, int Scale) ToDecimal()
    {
        var scale = int.Parse(Schema.Parameter("scale")!, CultureInfo.InvariantCulture);
        var unscaled = _json.Span is [(byte)'"', ..]
            ? new BigInteger(Bytes, isBigEndian: true)
            : BigInteger.Parse(Text.Replace(".", "", StringComparison.Ordinal), CultureInfo.InvariantCulture);
        return (unscaled, scale);
    }

    public byte[] ToJson()
    {
        var json = new ConnectJson();
        WriteJson(json, Schema, replacesNull: false);
        return json.Take();
    }

    /// <summary>Writes the value under the names of <paramref name="schema"/>, which has the same shape as its own.</summary>
    public void WriteJson(ConnectJson json, ConnectSchema schema, bool replacesNull)
    {
        if (_members is null && !(replacesNull && MayHaveNullWithDefault(schema)))
        {
            if (replacesNull && schema.Default is { } otherwise && IsNull)
                json.Raw(otherwise);
            else
                json.Raw(_json.Span);
            return;
        }

        json.Raw("{"u8);
        for (var i = 0; i < Members.Length; i++)
        {
            var (name, field) = schema.Fields![i];
            json.Raw(i > 0 ? ","u8 : default).String(name).Raw(":"u8);
            Members[i].WriteJson(json, field, replacesNull);
        }

        json.Raw("}"u8);
    }

    private bool MayHaveNullWithDefault(ConnectSchema schema) =>
        schema.Fields is { } fields
        && _json.Span.IndexOf("null"u8) > 0
        && Array.Exists(fields, field => field.Schema is { Optional: true, Default: not null } or { Fields: not null });

    private Utf8JsonReader First()
    {
        var reader = new Utf8JsonReader(_json.Span, Deep);
        reader.Read();
        return reader;
    }

    private ConnectValue[] Split()
    {
        if (IsNull || Schema.Fields is not { } fields)
            throw new UnencodableException($"A transform needs a struct, and gets {(IsNull ? "null" : $"a value of type {Schema.Type}")}.");

        var members = new ConnectValue[fields.Length];
        var reader = First();
        for (var i = 0; i < members.Length; i++)
        {
            // The first token is the member's name.
            reader.Read();
            reader.Read();
            var start = (int)reader.TokenStartIndex;
            reader.Skip();
            members[i] = new ConnectValue(fields[i].Schema, _json[start..(int)reader.BytesConsumed]);
        }

        return members;
    }
}
