using System.Buffers;
using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Turns a row's JSON into its document. They differ in two ways, at any level. A pgvector value becomes an array of numbers.
/// A value that the server's JSON parser would refuse, whatever the mapping, becomes a string that holds its JSON.
/// </summary>
internal sealed class DocumentJson(Table table) : DocumentRewriter(table)
{
    // The parser takes 1,000 levels, 1,000 digits in a number and 50,000 characters in a key, and no key twice. A document that is
    // read back lies some levels deep in the answer.
    private const int Deepest = 900;
    private const int LongestNumber = 1000;
    private const int LongestKey = 50_000;

    private readonly bool _checksAll = Has(table.Columns, MayNeedChange);
    private readonly bool _checksLong = Has(table.Columns, type => FieldTypes.KindOf(type) is FieldKind.Free or FieldKind.Decimal);

    public byte[] Of(Row row) => Of(JsonText.Of(row));

    /// <summary>Takes a row's JSON, or a document, which stays as it is.</summary>
    public byte[] Of(byte[] json) => _checksAll || (_checksLong && json.Length > LongestNumber) ? Rewrite(json) : json;

    protected override void Write(JsonElement value, DataType? type, ArrayBufferWriter<byte> output)
    {
        if (type is null)
        {
            output.Write(JsonMarshal.GetRawUtf8Value(value));
            return;
        }

        var kind = FieldTypes.KindOf(type);
        var raw = JsonMarshal.GetRawUtf8Value(value);
        if (value.ValueKind == JsonValueKind.Array && kind is FieldKind.Member or FieldKind.Vector or FieldKind.Decimal)
            WriteItems(value, type, output);
        else if (value.ValueKind == JsonValueKind.Object && type.Members is { } members)
            WriteMembers(value, members, output);
        else if (kind == FieldKind.Vector && IsQuotedVector(raw))
            output.Write(raw[1..^1]);
        else if (kind is FieldKind.Free or FieldKind.Decimal && !IsParsable(raw, type))
            JsonText.WriteQuoted(raw, output);
        else
            output.Write(raw);
    }

    /// <summary>Whether even a short value may need a change.</summary>
    private static bool MayNeedChange(DataType type) => FieldTypes.KindOf(type) == FieldKind.Vector || MayRepeatKeys(type);

    /// <summary>pgvector's text, such as <c>[1,2.5e-05]</c>, is JSON. Another extension's type of that name may have other text.</summary>
    private static bool IsQuotedVector(ReadOnlySpan<byte> json)
    {
        if (!json.StartsWith("\"["u8) || !json.EndsWith("]\""u8))
            return false;
        try
        {
            var reader = new Utf8JsonReader(json[1..^1]);
            reader.Read();
            reader.Skip();
            return !reader.Read();
        }
        catch (JsonException)
        {
            return false;
        }
    }

    private static bool IsParsable(ReadOnlySpan<byte> json, DataType type)
    {
        var mayRepeatKeys = MayNeedChange(type);
        if (json.Length <= LongestNumber && !mayRepeatKeys)
            return true;

        var reader = new Utf8JsonReader(json, new JsonReaderOptions { MaxDepth = Deepest + 2 });
        var keys = new Stack<HashSet<string>>();
        while (reader.Read())
        {
            var longest = reader.TokenType switch
            {
                JsonTokenType.Number => LongestNumber,
                JsonTokenType.PropertyName => LongestKey,
                _ => int.MaxValue,
            };
            if (reader.CurrentDepth > Deepest || reader.ValueSpan.Length > longest)
                return false;
            if (!mayRepeatKeys)
                continue;

            if (reader.TokenType == JsonTokenType.StartObject)
                keys.Push([]);
            else if (reader.TokenType == JsonTokenType.EndObject)
                keys.Pop();
            else if (reader.TokenType == JsonTokenType.PropertyName && !keys.Peek().Add(KeyAt(ref reader)))
                return false;
        }

        return true;
    }

    private static string KeyAt(ref Utf8JsonReader reader)
    {
        try
        {
            return reader.GetString()!;
        }
        catch (InvalidOperationException)
        {
            // The json type allows the escape of half a surrogate pair, which .NET does not decode.
            return Encoding.UTF8.GetString(reader.ValueSpan);
        }
    }
}
