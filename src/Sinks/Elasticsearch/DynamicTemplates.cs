using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Applies an index's <c>dynamic_templates</c> as the server would, but by a column's type and not by its first value. So
/// a rule for strings still decides the text columns, and a rule for integers never gets a decimal column.
/// </summary>
internal sealed class DynamicTemplates(JsonObject mappings)
{
    private static readonly TimeSpan RegexTimeout = TimeSpan.FromSeconds(1);

    private readonly List<JsonObject> _templates = (mappings["dynamic_templates"] as JsonArray ?? [])
        .OfType<JsonObject>()
        .SelectMany(named => named.Select(template => template.Value))
        .OfType<JsonObject>()
        .ToList();

    /// <summary>The field that the first matching template gives. Null if none matches.</summary>
    public JsonObject? FieldFor(string path, FieldKind kind)
    {
        var name = path[(path.LastIndexOf('.') + 1)..];
        var template = _templates.Find(candidate => Matches(candidate, path, name, kind));
        if (template?["mapping"] is not JsonObject mapping)
            return kind == FieldKind.Free && HasRuleBelow(path) ? FieldTypes.Of(FieldKind.Member) : null;

        var ownType = FieldTypes.Of(kind).FieldType();
        var json = mapping.ToJsonString()
            .Replace("{name}", JsonText.Quote(name)[1..^1], StringComparison.Ordinal)
            .Replace("{dynamic_type}", ownType, StringComparison.Ordinal);
        var field = JsonNode.Parse(json)!.AsObject();
        field["type"] ??= ownType;
        return field;
    }

    private bool HasRuleBelow(string path) => _templates
        .SelectMany(template => template.Texts("path_match"))
        .Any(pattern => pattern.StartsWith($"{path}.", StringComparison.Ordinal));

    private static bool Matches(JsonObject template, string path, string name, FieldKind kind)
    {
        var isRegex = template.Text("match_pattern") == "regex";
        var jsonType = JsonTypeOf(kind);

        // A rule for all fields is meant for their values, and would refuse an object.
        var isForAll = template.Texts("match").Concat(template.Texts("path_match")).All(pattern => pattern == "*");
        if (jsonType == "object" && isForAll && !template.Texts("match_mapping_type").Contains(jsonType))
            return false;

        return Passes("match", "unmatch", name, isRegex)
            && Passes("path_match", "path_unmatch", path, isRegex)
            && Passes("match_mapping_type", "unmatch_mapping_type", jsonType, asRegex: false);

        bool Passes(string including, string excluding, string text, bool asRegex)
        {
            var included = template.Texts(including);
            return (included.Count == 0 || included.Exists(IsMatch)) && !template.Texts(excluding).Exists(IsMatch);

            bool IsMatch(string pattern) => asRegex ? MatchesRegex(pattern, text) : MappingJson.Matches(pattern, text);
        }
    }

    private static bool MatchesRegex(string pattern, string text)
    {
        try
        {
            return Regex.IsMatch(text, $"^(?:{pattern})$", RegexOptions.None, RegexTimeout);
        }
        catch (ArgumentException)
        {
            // The pattern uses syntax that only Java has. The column then gets the field of its type.
            return false;
        }
    }

    private static string JsonTypeOf(FieldKind kind) => kind switch
    {
        FieldKind.Boolean => "boolean",
        FieldKind.Integer => "long",
        FieldKind.Decimal or FieldKind.Vector => "double",
        FieldKind.Date => "date",
        FieldKind.Free or FieldKind.Member => "object",
        _ => "string",
    };
}
