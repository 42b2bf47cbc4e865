using System.Text.Json.Nodes;
using CdcService.Replication;
using CdcService.Sinks;

namespace CdcService.Import;

/// <summary>Imports one single message transform, with its predicate.</summary>
internal sealed class TransformImport(Connector connector, string prefix)
{
    private const string Target = "debezium.transforms";
    private const string Unwrap = "ExtractNewRecordState";
    private const string Deletes = "delete.tombstone.handling.mode";

    // Another vendor's class may have the same simple name, and do something else.
    private static readonly string[] Packages =
    [
        "", "org.apache.kafka.connect.transforms", "org.apache.kafka.connect.transforms.predicates", "io.debezium.transforms",
        "io.debezium.transforms.outbox", "io.debezium.transforms.partitions",
    ];

    private readonly Dictionary<string, string> _properties = [];

    public static void Apply(Connector connector, JsonObject format)
    {
        var names = connector.List("transforms", Target) ?? [];
        foreach (var name in names)
            new TransformImport(connector, $"transforms.{name}.").AddTo(format, isAlone: names.Length == 1);

        connector.Account("predicates", Target);
        foreach (var key in connector.KeysUnder("transforms.").Where(key => !connector.IsAccountedFor(key)))
            connector.Dismiss(key, "its transform is not in the list of transforms");
        foreach (var key in connector.KeysUnder("predicates.").Where(key => !connector.IsAccountedFor(key)))
            connector.Dismiss(key, "no transform uses it");
    }

    private void AddTo(JsonObject format, bool isAlone)
    {
        var type = ClassOf(prefix + "type");
        var when = Condition();
        ReadProperties(type);
        if (type is null)
            return;
        if (type == Unwrap && isAlone && when is null && AsFlattening(format) is { } flatten)
        {
            format["flatten"] = flatten;
            connector.KeysUnder(prefix).ForEach(key => connector.Account(key, "debezium.flatten"));
            return;
        }

        try
        {
            _ = new RecordTransform(type, _properties);
        }
        catch (CdcException e)
        {
            connector.Block(prefix + "type", $"the transform is left out. {e.Message.TrimEnd('.')}");
            return;
        }

        var transform = new JsonObject { ["type"] = type };
        foreach (var (name, value) in _properties)
            transform.Child("properties").PutLiteral(name, value);
        transform.Put("when", when);
        format.Append("transforms", transform);
    }

    /// <summary>Returns the simple name of a class of Connect or Debezium. Any other is unsettled.</summary>
    private string? ClassOf(string key)
    {
        connector.Account(key, Target);
        var name = connector.Peek(key) ?? "";
        var dot = name.LastIndexOf('.');
        if (name.Length > 0 && Packages.Contains(name[..Math.Max(dot, 0)]))
            return name[(dot + 1)..];
        connector.Block(key, "it names no class that cdc has an equal of, so the records would be written without its effect."
            + $" Do its work in {Target}, in the sink's rules or in the consumers");
        return null;
    }

    private void ReadProperties(string? type)
    {
        foreach (var key in connector.KeysUnder(prefix))
        {
            var name = key[prefix.Length..];
            if (name is "type" or "predicate" or "negate")
                continue;
            connector.Account(key, Target);
            var value = connector.Peek(key) ?? "";
            if (type is null)
                connector.Dismiss(key, "its transform is unsettled");
            else if (name == "plugin.version" || (type, name) is ("EventRouter", "table.field.event.type"))
                connector.Dismiss(key, "it does not change the records");
            else if (References.AreInTransform(value))
                connector.Block(key, $"its value is a reference, which cannot be resolved here. Add the property in {Target}");
            else
                _properties[name] = value;
        }

        if (type == Unwrap)
            ModernizeDeletes();
    }

    /// <summary>Before Debezium 2.5, the handling of deletes was set by two properties instead of one.</summary>
    private void ModernizeDeletes()
    {
        _properties.Remove("delete.handling.mode");
        _properties.Remove("drop.tombstones");
        var mode = connector.Choice(prefix + "delete.handling.mode", Target, "drop", "rewrite", "none");
        var dropsTombstones = connector.Flag(prefix + "drop.tombstones", Target);
        if (_properties.ContainsKey(Deletes) || (mode is null && dropsTombstones is null))
            return;
        connector.Guess("The connector is of a version that still reads delete.handling.mode and drop.tombstones. Debezium 3.7 does not.");
        _properties[Deletes] = (mode, dropsTombstones) switch
        {
            ("rewrite", false) => "rewrite-with-tombstone",
            ("rewrite", _) => "rewrite",
            ("none", _) or (_, false) => "delete-to-tombstone",
            _ => "drop",
        };
    }

    /// <summary>Returns the <c>debezium.flatten</c> that does the same, if there is one. <c>cdc verify</c> can read its records.</summary>
    private JsonObject? AsFlattening(JsonObject format)
    {
        string[] known = [Deletes, "add.fields", "add.headers", "add.fields.prefix", "add.headers.prefix"];
        var mode = _properties.GetValueOrDefault(Deletes, "tombstone").ToLowerInvariant() switch
        {
            var same and ("drop" or "tombstone" or "rewrite") => same,
            "rewrite-with-tombstone" => "rewriteWithTombstone",
            "delete-to-tombstone" => "deleteToTombstone",
            _ => null,
        };
        var fields = ListOf("add.fields");
        var headers = ListOf("add.headers");
        if (mode is null || _properties.Keys.Except(known).Any() || !AreInEnvelope([.. fields, .. headers]))
            return null;

        // The transform fills in defaults when it copies a row, even if the converter would not.
        var copiesRow = fields.Length > 0 || mode.StartsWith("rewrite", StringComparison.Ordinal);
        if (copiesRow && (bool?)format["replaceNullWithDefault"] == false)
            return null;

        var flatten = new JsonObject { ["deletes"] = mode };
        flatten.PutList("fields", fields);
        flatten.PutList("headers", headers);
        flatten.PutLiteral("fieldPrefix", _properties.GetValueOrDefault("add.fields.prefix"));
        flatten.PutLiteral("headerPrefix", _properties.GetValueOrDefault("add.headers.prefix"));
        return flatten;

        string[] ListOf(string name) =>
            _properties.GetValueOrDefault(name, "").Split(',', StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries);
    }

    private static bool AreInEnvelope(string[] fields)
    {
        try
        {
            _ = new Flattening(fields: fields);
            return true;
        }
        catch (CdcException)
        {
            return false;
        }
    }

    private JsonObject? Condition()
    {
        var negates = connector.Flag(prefix + "negate", Target);
        if (connector.Map(prefix + "predicate", Target) is not { } name)
            return null;
        var predicate = $"predicates.{name}.";
        var when = new JsonObject();
        switch (ClassOf(predicate + "type"))
        {
            case "TopicNameMatches" when connector.Map(predicate + "pattern", Target) is { } pattern:
                when.PutLiteral("topicMatches", connector.Translate(predicate + "pattern", pattern, Target));
                break;
            case "HasHeaderKey" when connector.Map(predicate + "name", Target) is { } header:
                when.PutLiteral("hasHeader", header);
                break;
            case "RecordIsTombstone":
                when["isTombstone"] = true;
                break;
            default:
                connector.Block(predicate + "type", $"it is unknown or incomplete. Set the transform's \"when\" in {Target}");
                break;
        }

        when.Put("negate", negates);
        return when;
    }
}
