using System.Text.Json.Nodes;
using CdcService.Configuration;

namespace CdcService.Import;

/// <summary>Builds cdc.json, leaving out what was not given.</summary>
internal static class JsonObjects
{
    public static void Put(this JsonObject settings, string key, JsonNode? value)
    {
        if (value is not (null or JsonObject { Count: 0 } or JsonArray { Count: 0 }))
            settings[key] = value;
    }

    /// <summary>Writes a text in which nothing is to be taken for a reference.</summary>
    public static void PutLiteral(this JsonObject settings, string key, string? text) =>
        settings.Put(key, text is null ? null : Placeholders.Escape(text));

    public static void PutList(this JsonObject settings, string key, IEnumerable<string>? literals) =>
        settings.Put(key, new JsonArray([.. (literals ?? []).Select(item => (JsonNode)Placeholders.Escape(item))]));

    public static void Append(this JsonObject settings, string key, JsonNode item) =>
        ((JsonArray)(settings[key] ??= new JsonArray())).Add(item);

    public static JsonObject Child(this JsonObject settings, string key) => (JsonObject)(settings[key] ??= new JsonObject());
}
