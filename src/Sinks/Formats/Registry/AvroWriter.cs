using System.Buffers.Binary;
using System.Globalization;
using System.Text;
using System.Text.Json;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Writes Avro's binary form. Say with <see cref="For"/> which schema the next value has.</summary>
internal sealed class AvroWriter : ValueOutput
{
    private static readonly JsonReaderOptions Deep = new() { MaxDepth = int.MaxValue };

    private readonly ConnectJson _pieces = new();
    private ConnectSchema _schema = new("string");

    public AvroWriter For(ConnectSchema schema)
    {
        _schema = schema;
        return this;
    }

    /// <summary>A number with no union around it. Avro writes it in zigzag form, seven bits to a byte.</summary>
    public AvroWriter Long(long number)
    {
        var room = Room(10);
        var rest = (ulong)((number << 1) ^ (number >> 63));
        var length = 0;
        for (; rest >= 0x80; rest >>= 7)
            room[length++] = (byte)(rest | 0x80);
        room[length] = (byte)rest;
        Advance(length + 1);
        return this;
    }

    /// <summary>A string or bytes with no union around it.</summary>
    public AvroWriter Counted(ReadOnlySpan<byte> bytes)
    {
        Long(bytes.Length).Append(bytes);
        return this;
    }

    /// <summary>Begins a value that is not null. A union has null first, unless the value has a default.</summary>
    public AvroWriter Present() => _schema.Optional ? Long(_schema.Default is null ? 1 : 0) : this;

    public override AvroWriter Null() => _schema.Optional
        ? Long(_schema.Default is null ? 0 : 1)
        : throw new UnencodableException("Its schema allows no null, and the value is NaN, infinite, or large and unchanged.");

    public override AvroWriter Boolean(bool value)
    {
        Present().Append([value ? (byte)1 : (byte)0]);
        return this;
    }

    public override AvroWriter Number(long? number) => number is { } value ? Present().Long(value) : Null();

    public override AvroWriter Integer(ReadOnlySpan<byte> digits) => Present().Long(long.Parse(digits, CultureInfo.InvariantCulture));

    public override AvroWriter Real(double number, bool isSingle = false)
    {
        Present();
        if (isSingle)
            BinaryPrimitives.WriteSingleLittleEndian(Room(sizeof(float)), (float)number);
        else
            BinaryPrimitives.WriteDoubleLittleEndian(Room(sizeof(double)), number);
        Advance(isSingle ? sizeof(float) : sizeof(double));
        return this;
    }

    public override AvroWriter String(string? text) => text is null ? Null() : String(Encoding.UTF8.GetBytes(text));

    public override AvroWriter String(ReadOnlySpan<byte> text) => Present().Counted(text);

    public override AvroWriter Bytes(ReadOnlySpan<byte> bytes) => Present().Counted(bytes);

    public override AvroWriter Json(ReadOnlySpan<byte> json)
    {
        if (json is [(byte)'n', ..])
            return Null();
        var reader = new Utf8JsonReader(json, Deep);
        reader.Read();
        Transcode(ref reader, _schema);
        return this;
    }

    public override ConnectJson BeginJson()
    {
        _pieces.Clear();
        return _pieces;
    }

    public override void EndJson() => Json(_pieces.Written);

    /// <summary>Counts the items of an array, or the members of an object, on a copy of the reader.</summary>
    private static int CountItems(Utf8JsonReader reader)
    {
        var count = 0;
        for (; reader.Read() && reader.TokenType is not (JsonTokenType.EndArray or JsonTokenType.EndObject); count++)
            reader.Skip();
        return count;
    }

    private void Transcode(ref Utf8JsonReader reader, ConnectSchema schema)
    {
        For(schema);
        switch (reader.TokenType, schema.Type)
        {
            case (JsonTokenType.Null, _):
                Null();
                break;
            case (JsonTokenType.StartObject, "struct"):
                Present();
                foreach (var (_, field) in schema.Fields!)
                {
                    // The members are in the schema's order, so their names are passed over.
                    reader.Read();
                    reader.Read();
                    Transcode(ref reader, field);
                }

                reader.Read();
                break;
            case (JsonTokenType.StartObject, "map") or (JsonTokenType.StartArray, "array"):
                TranscodeItems(ref reader, schema.Parts[^1].Schema);
                break;
            case (JsonTokenType.StartArray, "map"):
                TranscodePairs(ref reader, schema);
                break;
            case (JsonTokenType.StartObject or JsonTokenType.StartArray, _):
                throw new UnencodableException("It is an array of several dimensions, for which the schema has no form.");
            default:
                TranscodeScalar(ref reader, schema);
                break;
        }
    }

    /// <summary>An array or a map is one block of items, and a zero that ends it.</summary>
    private void BeginItems(int count)
    {
        Present();
        if (count > 0)
            Long(count);
    }

    private void TranscodeItems(ref Utf8JsonReader reader, ConnectSchema item)
    {
        var count = CountItems(reader);
        BeginItems(count);
        for (var i = 0; i < count; i++)
        {
            reader.Read();
            if (reader.TokenType == JsonTokenType.PropertyName)
            {
                Counted(Encoding.UTF8.GetBytes(reader.GetString()!));
                reader.Read();
            }

            Transcode(ref reader, item);
        }

        reader.Read();
        Long(0);
    }

    private void TranscodePairs(ref Utf8JsonReader reader, ConnectSchema map)
    {
        BeginItems(CountItems(reader));
        while (reader.Read() && reader.TokenType == JsonTokenType.StartArray)
        {
            foreach (var (_, part) in map.Parts)
            {
                reader.Read();
                Transcode(ref reader, part);
            }

            reader.Read();
        }

        Long(0);
    }

    private void TranscodeScalar(ref Utf8JsonReader reader, ConnectSchema schema) => _ = schema.Type switch
    {
        "boolean" => Boolean(reader.GetBoolean()),
        "string" => reader.ValueIsEscaped ? String(reader.GetString()) : String(reader.ValueSpan),
        "bytes" => Bytes(reader.GetBytesFromBase64()),

        // NaN and the infinities are strings in JSON, and parse as numbers too.
        "float" => Real(float.Parse(reader.ValueSpan, CultureInfo.InvariantCulture), isSingle: true),
        "double" => Real(double.Parse(reader.ValueSpan, CultureInfo.InvariantCulture)),
        _ => Number(reader.GetInt64()),
    };
}
