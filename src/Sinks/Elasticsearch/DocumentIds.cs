using System.Security.Cryptography;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// A document's <c>_id</c> is its key's values with <c>|</c> between. In a value, <c>%</c> and <c>|</c> are
/// percent-encoded, so no two keys share an id.
/// </summary>
internal static class DocumentIds
{
    private const int LongestId = 512;
    private const string HashPrefix = "%sha256:";

    public static string Of(Row key) => Of(JsonValues.TextsOf(JsonElement.Parse(JsonText.Of(key))));

    /// <summary>The text of one value of a key. The server takes an empty routing for none, so a space stands for it.</summary>
    public static string RoutingOf(Row key, string column)
    {
        var text = JsonValues.TextOf(JsonElement.Parse(JsonText.Of(key)).GetProperty(column));
        return text.Length > 0 ? text : " ";
    }

    /// <summary>The values that a document has in the key's fields.</summary>
    public static string[] KeyIn(Table table, JsonElement source) =>
        [.. table.KeyColumns.Select(column => source.TryGetProperty(column.Name, out var value) ? JsonValues.TextOf(value) : "")];

    /// <summary>The key that a stored document has. One whose id was not made here gets a key that no row has.</summary>
    public static string[] KeyOf(Table table, string id, JsonElement source)
    {
        var values = id.StartsWith(HashPrefix, StringComparison.Ordinal) ? KeyIn(table, source) : ValuesOf(id);
        return Of(values) == id ? values : [.. table.KeyColumns.Select(_ => ""), id];
    }

    /// <summary>For an id with more or fewer values than the table's key has, a key in JSON that gives that id. Otherwise null.</summary>
    public static string? StrayKeyOf(Table table, string id)
    {
        var values = ValuesOf(id);
        if (values.Length == table.KeyColumns.Count || Of(values) != id)
            return null;
        var members = values.Select((value, index) => $"\"{index + 1}\":{JsonText.Quote(value)}");
        return $"{{{string.Join(',', members)}}}";
    }

    private static string[] ValuesOf(string id) => Array.ConvertAll(id.Split('|'), Unescape);

    private static string Escape(string value) => value
        .Replace("%", "%25", StringComparison.Ordinal)
        .Replace("|", "%7C", StringComparison.Ordinal);

    private static string Unescape(string value) => value
        .Replace("%7C", "|", StringComparison.Ordinal)
        .Replace("%25", "%", StringComparison.Ordinal);

    /// <summary>An id must have 1 to 512 bytes. Any other is replaced by its hash.</summary>
    private static string Of(string[] values)
    {
        var id = string.Join('|', values.Select(Escape));
        if (Encoding.UTF8.GetByteCount(id) is > 0 and <= LongestId)
            return id;
        var hash = SHA256.HashData(Encoding.UTF8.GetBytes(id));
        return HashPrefix + Convert.ToHexStringLower(hash);
    }
}
