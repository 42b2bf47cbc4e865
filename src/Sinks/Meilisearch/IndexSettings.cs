using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Joins the entries of the sink's <c>indexes</c> that apply to a table, and compares the result with an index.</summary>
internal sealed class IndexSettings
{
    // The server merges the members of an object down to this depth, as in typoTolerance.minWordSizeForTypos.oneTypo.
    private const int DeepestMerge = 3;

    private readonly List<(TableFilter? Tables, string? Json)> _entries = [];

    /// <exception cref="CdcException">An entry is wrong.</exception>
    public IndexSettings(IEnumerable<MeilisearchIndexOptions> entries)
    {
        foreach (var entry in entries)
        {
            Parse(entry.Settings);
            _entries.Add((entry.Tables is null ? null : new TableFilter(entry.Tables), entry.Settings));
        }
    }

    /// <summary>The names of some settings without their values, which may be secrets.</summary>
    public static string OutlineOf(JsonObject settings) => Outline(settings, depth: 1).ToJsonString();

    /// <summary>The request that gives an index its settings. Null if it has them.</summary>
    /// <param name="wanted">The configured settings.</param>
    /// <param name="outline">What was configured before. Whatever is no longer configured goes back to its default.</param>
    /// <param name="present">The index's settings.</param>
    public static JsonObject? PatchFor(JsonObject wanted, string outline, JsonObject present)
    {
        var patch = wanted.DeepClone().AsObject();
        AddResets(patch, Parse(outline));
        return IsWithin(patch, present, depth: 1) ? null : patch;
    }

    /// <summary>Whether a setting that was read from the server has a secret, which the server does not give back whole.</summary>
    public static bool HasSecret(JsonNode? setting) =>
        setting is JsonObject members && members.Any(member => member is { Key: "apiKey", Value: JsonValue } || HasSecret(member.Value));

    public JsonObject Of(Table table)
    {
        var settings = new JsonObject();
        foreach (var (_, json) in _entries.Where(entry => entry.Tables?.Matches(table.Schema, table.Name) ?? true))
            Overlay(settings, Parse(json), depth: 1);
        return settings;
    }

    /// <summary>Returns a setting's members if the server merges them. It replaces any other setting whole.</summary>
    private static JsonObject? MembersOf(string name, JsonNode? value, int depth) =>
        depth < DeepestMerge && name is not ("synonyms" or "sortFacetValuesBy") ? value as JsonObject : null;

    private static void Overlay(JsonObject settings, JsonObject later, int depth)
    {
        foreach (var (name, value) in later)
        {
            if (MembersOf(name, value, depth) is { } members && settings[name] is JsonObject earlier)
                Overlay(earlier, members, depth + 1);
            else
                settings[name] = value?.DeepClone();
        }
    }

    private static JsonObject Outline(JsonObject settings, int depth)
    {
        var outline = new JsonObject();
        foreach (var (name, value) in settings)
            outline[name] = MembersOf(name, value, depth) is { } members ? Outline(members, depth + 1) : true;
        return outline;
    }

    private static void AddResets(JsonObject patch, JsonObject outline)
    {
        foreach (var (name, earlier) in outline)
        {
            if (!patch.ContainsKey(name))
                patch[name] = null;
            else if (earlier is JsonObject earlierMembers && patch[name] is JsonObject members)
                AddResets(members, earlierMembers);
        }
    }

    /// <summary>The server normalizes words and hides secrets, so this may miss a match. That costs a needless task.</summary>
    private static bool IsWithin(JsonObject wanted, JsonObject present, int depth) => wanted.All(setting =>
        MembersOf(setting.Key, setting.Value, depth) is { } members && present[setting.Key] is JsonObject presentMembers
            ? IsWithin(members, presentMembers, depth + 1)
            : AreEqual(setting.Key, setting.Value, present[setting.Key]));

    /// <summary>The server sorts a list of texts, unless their order has a meaning.</summary>
    private static bool AreEqual(string name, JsonNode? wanted, JsonNode? present)
    {
        var isOrdered = name is "searchableAttributes" or "displayedAttributes" or "rankingRules";
        if (isOrdered || wanted is not JsonArray items || present is not JsonArray presentItems || items.Any(item => item is not JsonValue))
            return JsonNode.DeepEquals(wanted, present);
        return items.Select(item => $"{item}").ToHashSet().SetEquals(presentItems.Select(item => $"{item}"));
    }

    private static JsonObject Parse(string? json)
    {
        try
        {
            var options = new JsonDocumentOptions { AllowDuplicateProperties = false };
            if (JsonNode.Parse(json ?? "{}", documentOptions: options) is JsonObject parsed)
                return parsed;
        }
        catch (JsonException)
        {
            // The error below says what is expected.
        }

        throw MeilisearchClient.Invalid("settings must be a JSON object that has no key twice.");
    }
}
