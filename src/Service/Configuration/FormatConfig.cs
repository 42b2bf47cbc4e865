using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Configuration;

/// <summary>Reads a sink's <c>format</c> and its settings.</summary>
internal static class FormatConfig
{
    public static ChangeFormat Read(Section section, SourceOptions source)
    {
        var (format, json, database) = (section.Choice("format", "json", "debezium", "cloudevents") ?? "json", Json(section), ConnectionText.DatabaseOf(source.Connection));
        var (debezium, cloud) = (section.Child("debezium"), section.Child("cloudEvents"));
        var settings = ReadDebezium(debezium, database);
        var origin = cloud.Text("source") ?? $"/cdc/{Uri.EscapeDataString(database)}/{Uri.EscapeDataString(source.Slot)}";
        if (origin.Length == 0 || !Uri.IsWellFormedUriString(origin, UriKind.RelativeOrAbsolute))
            cloud.Problem("source", "must be a URI reference, such as \"/shop/orders\"");
        if (debezium.IsPresent && format != "debezium")
            section.Problem("debezium", "has no effect. Set \"format\": \"debezium\", or remove it");
        if (cloud.IsPresent && format != "cloudevents")
            section.Problem("cloudEvents", "has no effect. Set \"format\": \"cloudevents\", or remove it");
        return format switch { "debezium" => new DebeziumFormat(settings), "cloudevents" => new CloudEventsFormat(origin, json), _ => json };
    }

    /// <summary>For a sink that has only the native format.</summary>
    public static JsonFormat ReadJson(Section section)
    {
        section.Choice("format", "json");
        return Json(section);
    }

    /// <summary>The settings of the format that decide what the pipeline gives the sink.</summary>
    public static void ReadDebeziumChoices(Section section, SinkRegistration sink)
    {
        var debezium = section.Child("debezium");
        if (sink.TakesDdl)
            section.Problem("ddl", "cannot go with Debezium's format, which has no such record for PostgreSQL. Give DDL events to a sink in another format");
        sink.CountsTransactions = debezium.Flag("transactions") ?? false;
        if (!(debezium.Flag("truncates") ?? section.Choices<Operation>("operations")?.Contains(Operation.Truncate) ?? false))
            sink.Rules.SkippedOperations.Add(Operation.Truncate);
    }

    private static JsonFormat Json(Section section) => new() { BigNumbersAsStrings = section.Flag("bigNumbersAsStrings") ?? false };

    private static DebeziumSettings ReadDebezium(Section section, string database)
    {
        var settings = new DebeziumSettings(section.Text("prefix") ?? "cdc", database) { Schemas = section.Flag("schemas") ?? true };
        _ = (section.Flag("transactions"), section.Flag("truncates"));
        var keys = section.Open("keyColumns");
        var keyColumns = keys.Keys.Select(table => (Filter: keys.Try(table, () => new TableFilter([table])), Columns: keys.List(table))).ToList();
        return settings with
        {
            KeySchemas = section.Flag("keySchemas") ?? settings.Schemas,
            Decimals = section.Choice<DecimalMode>("decimals") ?? default,
            Times = section.Choice<TimeMode>("times") ?? default,
            Binary = section.Choice<BinaryMode>("binary") ?? default,
            IntervalsAsStrings = section.Choice("intervals", "numeric", "string") == "string",
            HstoreAsMap = section.Choice("hstore", "json", "map") == "map",
            MoneyDigits = section.Number("moneyDigits", most: 10) ?? settings.MoneyDigits,
            UnknownTypes = section.Flag("unknownTypes") ?? settings.UnknownTypes,
            ReplaceNullWithDefault = section.Flag("replaceNullWithDefault") ?? settings.ReplaceNullWithDefault,
            ContextHeaders = section.Flag("contextHeaders") ?? settings.ContextHeaders,
            Placeholder = section.Text("placeholder") ?? settings.Placeholder,
            KeyColumns = table => keyColumns.Find(key => key.Filter!.Matches(table.Schema, table.Name)).Columns,
            Flatten = ReadFlattening(section.Child("flatten")),
        };
    }

    private static Flattening? ReadFlattening(Section section)
    {
        var flattening = new Flattening(section.Choice<FlatDeletes>("deletes") ?? default, Added("fields", "fieldPrefix"), Added("headers", "headerPrefix"));
        return section.IsPresent ? flattening : null;

        AddedField[] Added(string key, string prefixKey)
        {
            var prefix = section.Text(prefixKey) ?? "__";
            var fields = (section.List(key) ?? []).ConvertAll(field => AddedField.Parse(field, prefix));
            if (fields.Contains(null))
                section.Problem(key, "names a field that the envelope does not have. Use names such as op, table or source.ts_ms");
            return [.. fields.OfType<AddedField>()];
        }
    }
}
