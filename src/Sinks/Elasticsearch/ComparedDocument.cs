using System.Globalization;
using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Brings a row and its stored document to one form, in which <c>cdc verify</c> compares their text. If the server rewrites the
/// source, that form has only the columns that it leaves alone, with members in order and numbers in one notation.
/// </summary>
/// <param name="table">The table.</param>
/// <param name="skipped">The columns that are not compared. Null if the source comes back exactly as it was sent.</param>
internal sealed class ComparedDocument(Table table, HashSet<string>? skipped)
{
    private readonly DocumentJson _json = new(table);

    public byte[] OfRow(Row row)
    {
        var json = _json.Of(row);
        if (skipped is null)
            return json;
        using var document = JsonValues.Parse(json);
        return Reduce(document.RootElement, DocumentIds.KeyIn(table, document.RootElement));
    }

    public byte[] OfStored(JsonElement source, string[] key)
    {
        // A vector that is stored as its text counts as that vector.
        var json = _json.Of(JsonMarshal.GetRawUtf8Value(source).ToArray());
        if (skipped is null)
            return json;
        using var document = JsonValues.Parse(json);
        return Reduce(document.RootElement, key);
    }

    /// <summary>The key is given apart, since a stored document may have it only in its id.</summary>
    private byte[] Reduce(JsonElement document, string[] key)
    {
        var members = table.KeyColumns
            .Zip(key, (column, value) => $"{JsonText.Quote(column.Name)}:{JsonText.Quote(value)}")
            .ToList();
        foreach (var column in table.Columns.Except(table.KeyColumns))
        {
            if (!skipped!.Contains(column.Name) && document.TryGetProperty(column.Name, out var value))
                members.Add($"{JsonText.Quote(column.Name)}:{Normalize(value)}");
        }

        return Encoding.UTF8.GetBytes($"{{{string.Join(',', members)}}}");
    }

    private static string Normalize(JsonElement value)
    {
        switch (value.ValueKind)
        {
            case JsonValueKind.Object:
                var members = value.EnumerateObject()
                    .Select(member => $"{JsonText.Quote(member.Name)}:{Normalize(member.Value)}")
                    .Order(StringComparer.Ordinal);
                return $"{{{string.Join(',', members)}}}";
            case JsonValueKind.Array:
                return $"[{string.Join(',', value.EnumerateArray().Select(Normalize))}]";
            case JsonValueKind.String:
                return JsonText.Quote(value.GetString()!);
            case JsonValueKind.Number when value.TryGetInt64(out var whole):
                return whole.ToString(CultureInfo.InvariantCulture);
            case JsonValueKind.Number:
                // The server reads any other number as a double, and writes one that is too large as the string "Infinity".
                var number = double.Parse(value.GetRawText(), CultureInfo.InvariantCulture) + 0.0;
                var text = number.ToString("G17", CultureInfo.InvariantCulture);
                return double.IsFinite(number) ? text : JsonText.Quote(text);
            default:
                return value.GetRawText();
        }
    }
}
