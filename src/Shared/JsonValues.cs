using System.Text.Json;

namespace CdcService.Shared;

/// <summary>Reads rows and keys back from JSON. The sinks and <c>cdc verify</c> must do it alike, or equal rows would differ.</summary>
internal static class JsonValues
{
    /// <summary>Parses without a limit on depth, because a json column may be nested to any depth.</summary>
    public static JsonDocument Parse(ReadOnlyMemory<byte> json) =>
        JsonDocument.Parse(json, new JsonDocumentOptions { MaxDepth = int.MaxValue });

    /// <summary>A string's content, or any other value's text.</summary>
    public static string TextOf(JsonElement value) => value.ValueKind == JsonValueKind.String ? value.GetString()! : value.GetRawText();

    /// <summary>The <see cref="TextOf"/> of each member.</summary>
    public static string[] TextsOf(JsonElement row) => [.. row.EnumerateObject().Select(column => TextOf(column.Value))];
}
