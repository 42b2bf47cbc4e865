using System.Text.Json.Nodes;
using CdcService.Configuration;
using CdcService.Sinks.Formats.Debezium;
using CdcService.Sinks.Kafka;

namespace CdcService.Import;

/// <summary>Imports the single message transforms for which cdc has an equivalent.</summary>
internal sealed class TransformImport(Connector connector, JsonObject sink, string prefix)
{
    public static void Apply(Connector connector, JsonObject sink)
    {
        foreach (var name in connector.List("transforms", "the sink's settings") ?? [])
            new TransformImport(connector, sink, $"transforms.{name}.").Apply();
    }

    private void Apply()
    {
        var className = connector.Map(prefix + "type", "the sink's settings")?.Split('.')[^1];
        switch (className)
        {
            case "ExtractNewRecordState":
                Flatten(sink.Child("debezium").Child("flatten"));
                break;
            case "EventRouter":
                Route(sink.Child("outbox"));
                break;
            case "RegexRouter":
                Rename("regex", "replacement");
                break;
            case "ByLogicalTableRouter" or "ToLogicalTopicRouter":
                Rename("topic.regex", "topic.replacement");
                if (connector.Flag(prefix + "key.enforce.uniqueness", "topics.rename") != false)
                {
                    connector.Refuse(
                        prefix + "type",
                        "topics are renamed, but keys get no field for their table, and schemas keep their names");
                }

                break;
            default:
                connector.Refuse(prefix + "type", "cdc has no such transform, so records are written without it");
                break;
        }

        if (connector.Peek(prefix + "predicate") is not null)
        {
            connector.Refuse(
                prefix + "predicate",
                "the transform is imported for all records. Narrow it, or split the tables over two sinks");
        }
    }

    private void Flatten(JsonObject flatten)
    {
        const string Target = "debezium.flatten";

        // Before Debezium 2.5, the handling of deletes was set by two properties instead of one.
        var mode = connector.Choice(prefix + "delete.handling.mode", Target, "drop", "rewrite", "none");
        var dropsTombstones = connector.Flag(prefix + "drop.tombstones", Target);
        string[] combinedModes = ["drop", "tombstone", "rewrite", "rewriteWithTombstone", "deleteToTombstone"];
        var combinedMode = connector.Choice(prefix + "delete.tombstone.handling.mode", Target, combinedModes);
        var deletes = combinedMode ?? (mode, dropsTombstones) switch
        {
            (null, null) => "tombstone",
            ("rewrite", false) => "rewriteWithTombstone",
            ("rewrite", _) => "rewrite",
            ("none", _) or (_, false) => "deleteToTombstone",
            _ => "drop",
        };
        flatten["deletes"] = deletes;
        foreach (var (kind, one) in new[] { ("fields", "field"), ("headers", "header") })
        {
            var added = connector.List($"{prefix}add.{kind}", Target) ?? [];
            flatten.PutList(kind, added.Where(field => AddedField.Parse(field, "") is not null));
            if (connector.Keys.Contains($"{prefix}add.{kind}.prefix"))
                flatten.PutText($"{one}Prefix", connector.Map($"{prefix}add.{kind}.prefix", Target) ?? "");
        }

        // Debezium's transform fills in defaults when it copies a row, which it does only in the modes that rewrite.
        var replacesNull = connector.Flag(prefix + "replace.null.with.default", "debezium.replaceNullWithDefault") != false;
        if (replacesNull && deletes.StartsWith("rewrite", StringComparison.Ordinal))
            sink.Child("debezium").Remove("replaceNullWithDefault");
    }

    private void Route(JsonObject outbox)
    {
        const string Target = "the sink's outbox";
        outbox["tables"] = new JsonArray("*.*");
        outbox.PutText("id", connector.Map(prefix + "table.field.event.id", Target));
        outbox.PutText("key", connector.Map(prefix + "table.field.event.key", Target));
        outbox.PutText("payload", connector.Map(prefix + "table.field.event.payload", Target));
        outbox.PutText("routeBy", connector.Map(prefix + "route.by.field", Target));
        var topic = connector.Map(prefix + "route.topic.replacement", Target);
        outbox.PutText("topic", topic?.Replace("${routedByValue}", OutboxRouter.RoutePlaceholder, StringComparison.Ordinal));
        outbox.Put("tombstoneOnEmptyPayload", connector.Flag(prefix + "route.tombstone.on.empty.payload", Target));
        connector.Dismiss(prefix + "table.field.event.type", "Debezium does not use it either");
        connector.Dismiss(prefix + "table.op.invalid.behavior", "updates of the outbox are passed over");
        foreach (var placement in connector.List(prefix + "table.fields.additional.placement", Target) ?? [])
        {
            var parts = placement.Split(':', StringSplitOptions.TrimEntries);
            if (parts is [var column, "header", ..])
                outbox.Child("headers").PutText(parts.ElementAtOrDefault(2) ?? column, column);
            else
                connector.Refuse(prefix + "table.fields.additional.placement", "fields can go only into headers");
        }

        var isExpanded = connector.Flag(prefix + "table.expand.json.payload", Target) == true;
        outbox["keyEncoding"] = EncodingOf("key", "keySchemas");
        var encoding = EncodingOf("value", "schemas");
        outbox["payloadEncoding"] = isExpanded ? "raw" : encoding;
        if (isExpanded && encoding == "jsonSchema")
        {
            connector.Refuse(prefix + "table.expand.json.payload", "the payload is sent as it is, and no schema is derived from it");
        }
        else if (isExpanded)
        {
            connector.Note("An expanded outbox payload is sent as it is."
                + " Debezium removed its white space and, by default, its members that are null.");
        }

        string EncodingOf(string part, string schemas)
        {
            if (FormatImport.IsJson(connector, part))
                return (bool)sink["debezium"]![schemas]! ? "jsonSchema" : "json";
            var converter = connector.Peek($"{part}.converter")!.Split('.')[^1];
            if (converter is "StringConverter" or "ByteArrayConverter" or "BinaryDataConverter" or "simplestring" or "binary")
                connector.Map($"{part}.converter", Target);
            return "raw";
        }
    }

    private void Rename(string pattern, string replacement)
    {
        var rule = new JsonObject
        {
            ["pattern"] = Placeholders.Escape(connector.Map(prefix + pattern, "topics.rename") ?? ""),
            ["to"] = Placeholders.Escape(connector.Map(prefix + replacement, "topics.rename") ?? ""),
        };
        sink.Child("topics").Children("rename").Add((JsonNode)rule);
    }
}
