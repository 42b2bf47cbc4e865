using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Maps the columns whose type the server would guess wrong from a first value: 10 as an integer, which then cuts 7.5 to 7,
/// a text as a date, or a long array of floats as a vector, which it leaves out of the stored document.
/// </summary>
internal static class FieldTypes
{
    /// <summary>The members of <c>properties</c> that an index lacks. None if its owner has rules for new fields.</summary>
    public static List<string> Missing(Table table, JsonElement mappings)
    {
        if (mappings.TryGetProperty("dynamic", out _) || mappings.TryGetProperty("dynamic_templates", out _))
            return [];
        var known = mappings.TryGetProperty("properties", out var properties)
            ? properties.EnumerateObject().Select(field => field.Name).ToHashSet()
            : [];

        // The server reads a name with a dot as a path, so such a column is left out.
        var members = table.Columns
            .Where(column => !known.Contains(column.Name))
            .Where(column => !column.Name.Contains('.') && !string.IsNullOrWhiteSpace(column.Name))
            .Where(column => Of(column.DataType) is not null)
            .Select(column => $"{JsonText.Quote(column.Name)}:{Of(column.DataType)}");
        return [.. members];
    }

    private static string? Of(DataType type) => (type.Element ?? type).Name switch
    {
        // NaN and the infinities stay in the document, and are not indexed.
        "numeric" or "float4" or "float8" => """{"type":"double","ignore_malformed":true}""",
        "text" or "varchar" or "bpchar" or "citext" => """{"type":"text","fields":{"keyword":{"type":"keyword","ignore_above":256}}}""",
        _ => null,
    };
}
