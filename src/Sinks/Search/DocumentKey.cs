using System.Buffers;
using System.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>A row's key as the text of its JSON object, which is how the search sinks tell documents apart.</summary>
internal static class DocumentKey
{
    public static string Of(Row key) => Encoding.UTF8.GetString(JsonOf(key));

    public static byte[] JsonOf(Row row, bool bigNumbersAsStrings = false)
    {
        var json = new ArrayBufferWriter<byte>();
        row.WriteJson(json, bigNumbersAsStrings);
        return json.WrittenSpan.ToArray();
    }

    /// <summary>For each key column, a string's content or any other value's text.</summary>
    public static string[] ValuesOf(JsonElement key) => [.. key.EnumerateObject().Select(column => TextOf(column.Value))];

    public static string TextOf(JsonElement value) => value.ValueKind == JsonValueKind.String ? value.GetString()! : value.GetRawText();

    public static Row Require(Change change) => change.Key ?? throw new SinkException(
        $"{change.Table} has no key, so its rows cannot be documents. Add a primary key, or list the sink's tables without it.")
    { Position = change.Position };
}
