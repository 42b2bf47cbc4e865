using System.Text.Json;

namespace CdcService.Sinks.Redis;

/// <summary>Reads a value of the cache, which anyone with access to the server may have overwritten.</summary>
internal static class CachedRow
{
    /// <summary>Returns null unless the value is a JSON object. There is no limit on depth, as a json column has none.</summary>
    public static JsonDocument? Parse(ReadOnlyMemory<byte> value)
    {
        try
        {
            return value.Span is [(byte)'{', ..] ? JsonDocument.Parse(value, new JsonDocumentOptions { MaxDepth = int.MaxValue }) : null;
        }
        catch (JsonException)
        {
            return null;
        }
    }
}
