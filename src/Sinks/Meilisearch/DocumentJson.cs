using System.Buffers;
using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Turns a row's JSON into its document. The document has an id too, and a string in place of any value that the server would
/// round or could not parse.
/// </summary>
internal sealed class DocumentJson(Table table, bool roundsNumbers) : DocumentRewriter(table)
{
    /// <summary>The field from which the server takes a document's embeddings. Later versions do not give it back.</summary>
    public const string Vectors = "_vectors";

    private readonly bool _checksAll = HasVectors(table) || Has(table.Columns, MayRepeatKeys);

    public static bool HasVectors(Table table) => table.Columns.Any(column => column.Name == Vectors);

    /// <summary>Says why a table's rows cannot be documents, with the fix. Null if they can.</summary>
    public static string? WhyRefused(Table table)
    {
        var reserved = table.Columns.FirstOrDefault(column => column.Name is DocumentIds.Field or DocumentIds.FullField)
            ?? table.KeyColumns.FirstOrDefault(column => column.Name == Vectors);
        return reserved is null
            ? null
            : $"The column \"{reserved.Name}\" of {table} cannot be a field, since that name is reserved. Rename it with a rule.";
    }

    /// <summary>The whole document, on one line.</summary>
    public byte[] Of(byte[] row, string fullId)
    {
        var id = DocumentIds.Shorten(fullId);
        var whole = id == fullId ? "" : $",\"{DocumentIds.FullField}\":\"{fullId}\"";
        var ending = Encoding.ASCII.GetBytes($",\"{DocumentIds.Field}\":\"{id}\"{whole}}}");
        return [.. FieldsOf(row).AsSpan(..^1), .. ending];
    }

    /// <summary>The document without its id. A value that was taken from a stored document stays as it is.</summary>
    public byte[] FieldsOf(byte[] row) => _checksAll || !ParserLimits.IsPlain(row) ? Rewrite(row) : row;

    /// <summary>A document without the vectors' field means the same to every version of the server, and a null there does not.</summary>
    protected override bool Omits(JsonProperty member) => member.NameEquals(Vectors) && member.Value.ValueKind == JsonValueKind.Null;

    protected override void Write(JsonElement value, DataType? type, ArrayBufferWriter<byte> output)
    {
        var raw = JsonMarshal.GetRawUtf8Value(value);
        if (type?.Members is { } members && value.ValueKind == JsonValueKind.Object)
            WriteMembers(value, members, output);
        else if (type?.Members is not null && value.ValueKind == JsonValueKind.Array)
            WriteItems(value, type, output);
        else if (ParserLimits.IsParsable(raw))
            WriteNumbers(raw, isDecimal: (type?.Element ?? type)?.Name == "numeric", output);
        else
            JsonText.WriteQuoted(raw, output);
    }

    /// <summary>Copies a value, and replaces the numbers in it that the server would not keep.</summary>
    private void WriteNumbers(ReadOnlySpan<byte> json, bool isDecimal, ArrayBufferWriter<byte> output)
    {
        var reader = ParserLimits.ReaderOf(json);
        var copied = 0;
        while (reader.Read())
        {
            if (reader.TokenType != JsonTokenType.Number || ServerNumbers.IsSafe(reader.ValueSpan))
                continue;
            output.Write(json[copied..(int)reader.TokenStartIndex]);
            if (ServerNumbers.TextToSend(reader.ValueSpan, isDecimal, roundsNumbers) is { } text)
                Encoding.ASCII.GetBytes(text, output);
            else
                JsonText.WriteQuoted(reader.ValueSpan, output);
            copied = (int)reader.BytesConsumed;
        }

        output.Write(json[copied..]);
    }
}
