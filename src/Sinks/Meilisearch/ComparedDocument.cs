using System.Buffers;
using System.Globalization;
using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Brings a row and its stored document to one form, in which <c>cdc verify</c> compares their text. The server writes strings
/// and numbers in its own notation, so a key is given as the texts that its id is made from.
/// </summary>
internal sealed class ComparedDocument(Table table, bool roundsNumbers)
{
    private readonly DocumentJson _json = new(table, roundsNumbers);
    private readonly HashSet<string> _skipped =
        [DocumentIds.Field, DocumentIds.FullField, DocumentJson.Vectors, .. table.KeyColumns.Select(column => column.Name)];

    public void WriteRow(Row row, IBufferWriter<byte> output)
    {
        var json = JsonText.Of(row);
        using var original = JsonValues.Parse(json);
        var key = table.KeyColumns.Select(column => DocumentIds.PartOf(row[column.Name], original.RootElement.GetProperty(column.Name)));
        var fields = _json.FieldsOf(json);
        using var changed = fields == json ? null : JsonValues.Parse(fields);
        Write((changed ?? original).RootElement, key, output);
    }

    public void AddStored(JsonElement document, SinkContents contents)
    {
        if (DocumentIds.KeyOf(document) is not { } key || !HasKey(document, key))
        {
            contents.AddStrayRow(table, DocumentIds.StrayKeyOf(document));
            return;
        }

        var output = new ArrayBufferWriter<byte>();
        Write(document, key, output);
        contents.AddRow(table, key.Select(part => part.ToString()), output.WrittenMemory);
    }

    private static bool IsSame(JsonElement field, string text)
    {
        if (field.ValueKind == JsonValueKind.String)
            return field.ValueEquals(text);
        if (field.ValueKind != JsonValueKind.Number)
            return true;

        // A long number may have been rounded, so only its id tells what it was.
        var number = Encoding.UTF8.GetBytes(text);
        return double.TryParse(number, CultureInfo.InvariantCulture, out _)
            && (!ServerNumbers.IsSafe(number) || ServerNumbers.Canonical(number) == CanonicalOf(field));
    }

    private static string CanonicalOf(JsonElement number) => ServerNumbers.Canonical(JsonMarshal.GetRawUtf8Value(number));

    private static void WriteValue(JsonElement value, Utf8JsonWriter writer)
    {
        switch (value.ValueKind)
        {
            case JsonValueKind.Object:
                writer.WriteStartObject();
                foreach (var member in value.EnumerateObject())
                {
                    writer.WritePropertyName(member.Name);
                    WriteValue(member.Value, writer);
                }

                writer.WriteEndObject();
                break;
            case JsonValueKind.Array:
                writer.WriteStartArray();
                foreach (var item in value.EnumerateArray())
                    WriteValue(item, writer);
                writer.WriteEndArray();
                break;
            case JsonValueKind.Number:
                writer.WriteRawValue(CanonicalOf(value), skipInputValidation: true);
                break;
            default:
                value.WriteTo(writer);
                break;
        }
    }

    /// <summary>Whether a document's fields agree with its id. They do not if it was altered, or made under another key.</summary>
    private bool HasKey(JsonElement document, KeyPart[] key) =>
        key.Length == table.KeyColumns.Count
        && table.KeyColumns
            .Zip(key, (column, part) => document.TryGetProperty(column.Name, out var field) && IsSame(field, part.Text))
            .All(agrees => agrees);

    private void Write(JsonElement document, IEnumerable<KeyPart> key, IBufferWriter<byte> output)
    {
        using var writer = new Utf8JsonWriter(output);
        writer.WriteStartObject();
        foreach (var (column, part) in table.KeyColumns.Zip(key))
            writer.WriteString(column.Name, part.ToString());
        foreach (var field in document.EnumerateObject().Where(field => !_skipped.Contains(field.Name)))
        {
            writer.WritePropertyName(field.Name);
            WriteValue(field.Value, writer);
        }

        writer.WriteEndObject();
    }
}
