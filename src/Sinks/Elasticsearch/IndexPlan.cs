using System.Globalization;
using System.Security.Cryptography;
using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Compares an index with its table and its definition. It finds what can be changed in place, and what only a new index
/// would put right. It sends nothing.
/// </summary>
internal sealed class IndexPlan
{
    private const string FieldLimit = "index.mapping.total_fields.limit";
    private const int DefaultFieldLimit = 1000;
    private const string FieldPart = "properties.";

    private static readonly string[] FixedParts = ["_routing", "_source"];

    // The settings that an open index takes, and that do not change how its documents were indexed.
    private static readonly string[] LiveSettings =
    [
        "number_of_replicas", "auto_expand_replicas", "refresh_interval", "gc_deletes", "priority", "hidden", "max_*", "mapping.*.limit",
        "routing.*", "search.*", "indexing.slowlog.*", "translog.*", "merge.*", "unassigned.*", "highlight.*", "query.default_field",
        "lifecycle.*", "knn.algo_param.ef_search", "write.*", "requests.*",
    ];

    private readonly Table _table;
    private readonly StoredIndex _stored;
    private readonly IndexAge _age;
    private readonly List<string> _outdated = [];
    private readonly FieldPlan _fields;

    public IndexPlan(Table table, IndexDefinition definition, StoredIndex stored, IndexAge age)
    {
        _table = table;
        _stored = stored;
        _age = age;
        var mark = stored.Mark ?? new IndexMark(table.Schema, table.Name);
        if (age != IndexAge.InUse)
            mark = mark with { Routing = definition.Routing, Pipeline = definition.Pipeline };
        if (mark.Routing != definition.Routing)
            _outdated.Add("its documents were routed otherwise than the sink's routing says");
        if (mark.Pipeline != definition.Pipeline)
            _outdated.Add("its documents did not pass through the pipeline that the sink has now");

        var applied = mark.Applied.Copy();
        var asked = PlanMappings(definition.Mappings, applied);
        _fields = new FieldPlan(table, stored.Mappings, asked);
        var misfits = _fields.Misfits
            .Where(misfit => !misfit.MayBeMeant)
            .Select(misfit => misfit.Clause)
            .ToList();

        // The misfits of an index that someone else has set up may be meant, so they are no reason to replace it.
        var isFirstUse = age == IndexAge.New || (stored.Mark is null && age != IndexAge.Replacement);
        Mark = mark with { Applied = applied, Misfits = isFirstUse ? misfits : mark.Misfits };
        _outdated.AddRange(misfits.Except(Mark.Misfits));

        // Nobody has queries that rely on the guesses in an index that the server has only just made.
        if (age == IndexAge.Replacement && _fields.Guesses.Count > 0)
            Mark = Mark with { IsGuessed = true };
        if (Mark.IsGuessed)
            _outdated.Add("the server guessed its fields after it was deleted");

        var additions = OtherFields(table, asked).Overlay(_fields.Additions);
        MappingUpdate = UpdateWith(additions);
        PlanSettings(definition.Settings, additions);
    }

    /// <summary>The mark that the index has after the updates. Writes follow its routing, whatever the configuration says.</summary>
    public IndexMark Mark { get; }

    /// <summary>See <see cref="FieldPlan.GuessedObjects"/>.</summary>
    public List<string> GuessedObjects => _fields.GuessedObjects;

    /// <summary>The body of a request to <c>_mapping</c>. Null if none is needed.</summary>
    public JsonObject? MappingUpdate { get; }

    /// <summary>The body of a request to <c>_settings</c>. Empty if none is needed.</summary>
    public JsonObject SettingsUpdate { get; } = [];

    /// <summary>The request that creates an index. It has only what is configured, so that a template fills in the rest.</summary>
    public static JsonObject Creation(Table table, IndexDefinition definition)
    {
        var mappings = definition.Mappings.Copy();
        mappings.Remove("properties");
        var properties = OtherFields(table, definition.Mappings);
        foreach (var (name, field) in new FieldPlan(table, mappings, definition.Mappings).Additions)
        {
            if (definition.Mappings.Field(name) is not null)
                properties[name] = field!.DeepClone();
        }

        if (properties.Count > 0)
            mappings["properties"] = properties;
        return new JsonObject { ["settings"] = definition.Settings.Copy(), ["mappings"] = mappings };
    }

    /// <summary>
    /// Says why the index can no longer be brought to the wanted mappings and settings. Null if it can. It is never said of
    /// an index that was just created for the same table and definition, so rebuilding always ends it.
    /// </summary>
    public string? WhyOutdated() =>
        _outdated.Count == 0 ? null : $"The index {_stored.Name} needs to be rebuilt: {string.Join("; ", _outdated)}.";

    /// <summary>Says why the index would refuse every row, with the fix. Null if it would not.</summary>
    public string? WhyUnwritable()
    {
        if (_fields.Refused.Count > 0)
        {
            return $"The index {_stored.Name} has a strict mapping without {string.Join(", ", _fields.Refused)}. "
                + "Map each in the sink's indexes, or leave it out with a rule.";
        }

        if (Mark.Routing is null && _stored.Mappings["_routing"]?["required"]?.ToString() == "true")
        {
            return $"The index {_stored.Name} requires routing, and its documents have none from this sink. "
                + "Set routing in the sink's indexes, and delete the index if cdc has used it.";
        }

        if (Mark.Routing is { } routing && !_table.KeyColumns.Any(column => column.Name == routing))
        {
            return $"The index {_stored.Name} is routed by \"{routing}\", which is not in the key of {_table}. "
                + $"Stop cdc, delete the index {_stored.PhysicalName} and start cdc, which refills it.";
        }

        return null;
    }

    /// <summary>What makes queries answer wrongly, each with its fix.</summary>
    public IEnumerable<string> Warnings()
    {
        if (WhyOutdated() is { } outdated)
            yield return $"{outdated} {Indexes.HowToRebuild}";
        foreach (var (clause, _) in _fields.Misfits.Where(misfit => !_outdated.Contains(misfit.Clause)))
            yield return $"In the index {_stored.Name}, {clause}. Check the sink's mappings and the template. {Indexes.HowToRebuild}";
    }

    /// <summary>What works less well than in a new index.</summary>
    public IEnumerable<string> Remarks() =>
        _fields.Guesses.Select(clause => $"In the index {_stored.Name}, {clause}. {Indexes.HowToRebuild}");

    /// <summary>The configured fields that are no columns, such as those of a pipeline. One without a type only amends a column.</summary>
    private static JsonObject OtherFields(Table table, JsonObject asked)
    {
        var others = asked.Properties()
            .Where(field => !table.Columns.Any(column => column.Name == field.Key))
            .Where(field => field.Value is JsonObject body && (body.ContainsKey("type") || body.ContainsKey("properties")))
            .Select(field => KeyValuePair.Create(field.Key, field.Value?.DeepClone()));
        return new JsonObject(others);
    }

    /// <summary>Splits mappings into their top-level fields and their other members.</summary>
    private static Dictionary<string, JsonNode?> PartsOf(JsonObject mappings) => mappings
        .Where(member => member.Key is not ("properties" or "_meta"))
        .Concat(mappings.Properties().Select(field => KeyValuePair.Create(FieldPart + field.Key, field.Value)))
        .ToDictionary();

    private static string HashOf(JsonNode? part) =>
        Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(part?.ToJsonString() ?? "")), 0, 8);

    /// <summary>Notes each configured part that the index has or can take, and returns the mappings without the other fields.</summary>
    private JsonObject PlanMappings(JsonObject configured, JsonObject applied)
    {
        var asked = configured.Copy();
        var parts = PartsOf(configured);
        foreach (var part in parts.Keys.Union(applied.Select(known => known.Key)).ToList())
        {
            var hash = parts.TryGetValue(part, out var wanted) ? HashOf(wanted) : null;
            if (hash == applied.Text(part))
                continue;

            var field = part.StartsWith(FieldPart, StringComparison.Ordinal) ? part[FieldPart.Length..] : null;
            var actual = field is null ? _stored.Mappings[part] : _stored.Mappings.Field(field);

            // If new fields are not left unindexed, a field that is missing shows that no document has had a value for it.
            var mayHaveValues = _age != IndexAge.Empty && _stored.Mappings.Text("dynamic") is "false" or "runtime";
            var isUnused = field is not null && actual is null && !mayHaveValues;
            var isThere = !applied.ContainsKey(part) && MappingJson.Covers(actual, wanted);
            if (_age != IndexAge.New && !isUnused && !isThere)
            {
                _outdated.Add($"the sink's mappings have changed in {field ?? part}");
                asked.Properties().Remove(field ?? "");
            }
            else if (hash is null)
            {
                applied.Remove(part);
            }
            else
            {
                applied[part] = hash;
            }
        }

        return asked;
    }

    private JsonObject? UpdateWith(JsonObject additions)
    {
        // Only a column's field may be sent again. Any other that exists is already as it was configured.
        var known = additions
            .Select(field => field.Key)
            .Where(name => !_fields.Additions.ContainsKey(name) && _stored.Mappings.Field(name) is not null)
            .ToList();
        known.ForEach(name => additions.Remove(name));

        var mark = Mark.ToJson();
        if (additions.Count == 0 && JsonNode.DeepEquals(mark, _stored.Mark?.ToJson()))
            return null;

        // The server replaces _meta as a whole, so its other members are sent along.
        var meta = (_stored.Mappings["_meta"] as JsonObject)?.Copy() ?? [];
        meta["cdc"] = mark;
        var update = new JsonObject { ["_meta"] = meta, ["properties"] = additions };

        // An update without these would ask for their defaults, which the server refuses as a change.
        foreach (var fixedPart in FixedParts.Where(_stored.Mappings.ContainsKey))
            update[fixedPart] = _stored.Mappings[fixedPart]!.DeepClone();
        return update;
    }

    private void PlanSettings(JsonObject wanted, JsonObject additions)
    {
        if (_stored.Settings is not { } actual)
            return;
        var differing = wanted.Where(setting => _age != IndexAge.New && !MappingJson.Covers(actual[setting.Key], setting.Value));
        foreach (var (name, value) in differing)
        {
            if (Array.Exists(LiveSettings, pattern => MappingJson.Matches($"index.{pattern}", name)))
                SettingsUpdate[name] = value?.DeepClone();
            else
                _outdated.Add($"its setting {name} is not the sink's");
        }

        // A table may have 1,600 columns, and a text takes two fields.
        var fields = _stored.Mappings.CountFields() + new JsonObject { ["properties"] = additions.Copy() }.CountFields();
        var limit = long.TryParse(actual.Text(FieldLimit), CultureInfo.InvariantCulture, out var set) ? set : DefaultFieldLimit;
        if (additions.Count > 0 && fields > limit && !wanted.ContainsKey(FieldLimit))
            SettingsUpdate[FieldLimit] = fields + DefaultFieldLimit;
    }
}
