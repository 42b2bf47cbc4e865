using System.Text.Json.Nodes;

namespace CdcService.Import;

/// <summary>Builds cdc.json, leaving out what was not given.</summary>
internal static class JsonObjects
{
    public static void Put(this JsonObject settings, string key, JsonNode? value)
    {
        if (value is not (null or JsonObject { Count: 0 } or JsonArray { Count: 0 }))
            settings[key] = value;
    }

    public static void PutText(this JsonObject settings, string key, string? text) =>
        settings.Put(key, text is null ? null : Connector.ToSetting(text));

    public static void PutList(this JsonObject settings, string key, IEnumerable<string>? items) =>
        settings.Put(key, new JsonArray([.. (items ?? []).Select(item => (JsonNode)Connector.ToSetting(item))]));

    public static JsonObject Child(this JsonObject settings, string key) => (JsonObject)(settings[key] ??= new JsonObject());

    public static JsonArray Children(this JsonObject settings, string key) => (JsonArray)(settings[key] ??= new JsonArray());
}
