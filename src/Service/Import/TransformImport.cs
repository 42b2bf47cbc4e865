using System.Text.Json.Nodes;
using CdcService.Configuration;
using CdcService.Sinks.Formats.Debezium;
using CdcService.Sinks.Kafka;

namespace CdcService.Import;

/// <summary>Imports the single message transforms that cdc has an equal of.</summary>
internal sealed class TransformImport(Connector connector, JsonObject sink, string prefix)
{
    public static void Apply(Connector connector, JsonObject sink)
    {
        foreach (var name in connector.List("transforms", "the sink's settings") ?? [])
            new TransformImport(connector, sink, $"transforms.{name}.").Apply();
    }

    private void Apply()
    {
        switch (connector.Map(prefix + "type", "the sink's settings")?.Split('.')[^1])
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
                    connector.Refuse(prefix + "type", "topics are renamed, but keys get no field for their table, and schemas keep their names");
                break;
            default:
                connector.Refuse(prefix + "type", "cdc has no such transform, so records are written without it");
                break;
        }

        if (connector.Peek(prefix + "predicate") is not null)
            connector.Refuse(prefix + "predicate", "the transform is imported for all records. Narrow it, or split the tables over two sinks");
    }

    private void Flatten(JsonObject flatten)
    {
        const string Target = "debezium.flatten";

        // Before 2.5, two properties said this.
        var (mode, dropsTombstones) = (connector.Choice(prefix + "delete.handling.mode", Target, "drop", "rewrite", "none"), connector.Flag(prefix + "drop.tombstones", Target));
        flatten["deletes"] = connector.Choice(prefix + "delete.tombstone.handling.mode", Target, "drop", "tombstone", "rewrite", "rewriteWithTombstone", "deleteToTombstone") ?? (mode, dropsTombstones) switch
        {
            (null, null) => "tombstone",
            ("rewrite", false) => "rewriteWithTombstone",
            ("rewrite", _) => "rewrite",
            ("none", _) or (_, false) => "deleteToTombstone",
            _ => "drop",
        };
        foreach (var (kind, one) in new[] { ("fields", "field"), ("headers", "header") })
        {
            var added = connector.List($"{prefix}add.{kind}", Target) ?? [];
            flatten.PutList(kind, added.Where(field => AddedField.Parse(field, "") is not null));
            if (connector.Keys.Contains($"{prefix}add.{kind}.prefix"))
                flatten.PutText($"{one}Prefix", connector.Map($"{prefix}add.{kind}.prefix", Target) ?? "");
        }

        // The transform copies a row, and so fills in defaults, only in the modes that rewrite.
        if (connector.Flag(prefix + "replace.null.with.default", "debezium.replaceNullWithDefault") != false && ((string)flatten["deletes"]!).StartsWith("rewrite", StringComparison.Ordinal))
            sink.Child("debezium").Remove("replaceNullWithDefault");
    }

    private void Route(JsonObject outbox)
    {
        const string Target = "the sink's outbox";
        outbox["tables"] = new JsonArray("*.*");
        foreach (var (property, setting) in new[] { ("table.field.event.id", "id"), ("table.field.event.key", "key"), ("table.field.event.payload", "payload"), ("route.by.field", "routeBy") })
            outbox.PutText(setting, connector.Map(prefix + property, Target));
        outbox.PutText("topic", connector.Map(prefix + "route.topic.replacement", Target)?.Replace("${routedByValue}", Outbox.RoutePlaceholder, StringComparison.Ordinal));
        outbox.Put("tombstoneOnEmptyPayload", connector.Flag(prefix + "route.tombstone.on.empty.payload", Target));
        connector.Dismiss(prefix + "table.field.event.type", "Debezium does not use it either");
        connector.Dismiss(prefix + "table.op.invalid.behavior", "updates of the outbox are passed over");
        foreach (var parts in (connector.List(prefix + "table.fields.additional.placement", Target) ?? []).Select(entry => entry.Split(':', StringSplitOptions.TrimEntries)))
        {
            if (parts is [var column, "header", ..])
                outbox.Child("headers").PutText(parts.ElementAtOrDefault(2) ?? column, column);
            else
                connector.Refuse(prefix + "table.fields.additional.placement", "fields can go only into headers");
        }

        var isExpanded = connector.Flag(prefix + "table.expand.json.payload", Target) == true;
        outbox["keyEncoding"] = EncodingOf("key", "keySchemas");
        outbox["payloadEncoding"] = EncodingOf("value", "schemas") is var encoding && isExpanded ? "raw" : encoding;
        if (isExpanded && encoding == "jsonSchema")
            connector.Refuse(prefix + "table.expand.json.payload", "the payload is sent as it is, and no schema is derived from it");
        else if (isExpanded)
            connector.Note("An expanded outbox payload is sent as it is. Debezium removed its white space and, by default, its members that are null.");

        string EncodingOf(string part, string schemas)
        {
            if (FormatImport.IsJson(connector, part))
                return (bool)sink["debezium"]![schemas]! ? "jsonSchema" : "json";
            if (connector.Peek($"{part}.converter")!.Split('.')[^1] is "StringConverter" or "ByteArrayConverter" or "BinaryDataConverter" or "simplestring" or "binary")
                connector.Map($"{part}.converter", Target);
            return "raw";
        }
    }

    private void Rename(string pattern, string replacement) => sink.Child("topics").Children("rename").Add((JsonNode)new JsonObject
    {
        ["pattern"] = Placeholders.Escape(connector.Map(prefix + pattern, "topics.rename") ?? ""),
        ["to"] = Placeholders.Escape(connector.Map(prefix + replacement, "topics.rename") ?? ""),
    });
}
