using System.Buffers;
using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Search;

/// <summary>
/// A row as a JSON object. Merging goes column by column and copies each value's text, so a JSON column is replaced
/// whole and no number is rounded.
/// </summary>
internal static class Document
{
    /// <summary>The row, with each unchanged column taken from the first of the earlier documents that has it.</summary>
    public static byte[] Merge(Row row, params byte[]?[] earlier)
    {
        var json = new ArrayBufferWriter<byte>();
        json.Write("{"u8);
        var documents = Array.ConvertAll([.. earlier.OfType<byte[]>()], bytes => JsonValues.Parse(bytes));
        foreach (var value in row)
        {
            JsonElement kept = default;
            if (value.Kind == ValueKind.Unchanged && !TryFind(documents, value.Column.Name, out kept))
                continue;
            var separator = json.WrittenCount > 1 ? "," : "";
            Encoding.UTF8.GetBytes($"{separator}{JsonText.Quote(value.Column.Name)}:", json);
            if (value.Kind == ValueKind.Unchanged)
                json.Write(JsonMarshal.GetRawUtf8Value(kept));
            else
                value.WriteJson(json);
        }

        json.Write("}"u8);
        Array.ForEach(documents, document => document.Dispose());
        return json.WrittenSpan.ToArray();
    }

    private static bool TryFind(JsonDocument[] documents, string column, out JsonElement value)
    {
        foreach (var document in documents)
        {
            if (document.RootElement.TryGetProperty(column, out value))
                return true;
        }

        value = default;
        return false;
    }
}
