using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication;
using CdcService.Sinks;

namespace CdcService.Import;

/// <summary>Imports what shapes a record: the converters and the handling modes.</summary>
internal static class FormatImport
{
    public static void Apply(Connector connector, JsonObject sink)
    {
        sink["format"] = "debezium";
        var format = sink.Child("debezium");
        var prefix = connector.Map("topic.prefix", "debezium.prefix")
            ?? connector.Map("database.server.name", "debezium.prefix")
            ?? throw new CdcException(
                CdcErrorKind.Configuration,
                "The connector has no topic.prefix, so its topics are not known. Add it.");
        format.PutText("prefix", prefix);
        Converters(connector, format);
        format.Put("decimals", connector.Choice("decimal.handling.mode", "debezium.decimals", "precise", "double", "string"));
        var decimalFormat = connector.Choice("value.converter.decimal.format", "debezium.decimals", "base64", "numeric");
        if (decimalFormat == "numeric" && (string?)format["decimals"] is null or "precise")
            format["decimals"] = "number";
        string[] timeModes = ["adaptive", "adaptiveTimeMicroseconds", "connect", "isoString", "microseconds", "nanoseconds"];
        format.Put("times", connector.Choice("time.precision.mode", "debezium.times", timeModes));
        format.Put("binary", connector.Choice("binary.handling.mode", "debezium.binary", "bytes", "base64", "base64UrlSafe", "hex"));
        format.Put("intervals", connector.Choice("interval.handling.mode", "debezium.intervals", "numeric", "string"));
        format.Put("hstore", connector.Choice("hstore.handling.mode", "debezium.hstore", "json", "map"));
        format.PutText("moneyDigits", connector.Map("money.fraction.digits", "debezium.moneyDigits"));
        format.Put("unknownTypes", connector.Flag("include.unknown.datatypes", "debezium.unknownTypes"));
        format.Put("transactions", connector.Flag("provide.transaction.metadata", "debezium.transactions"));
        format.Put("contextHeaders", connector.Flag("extended.headers.enabled", "debezium.contextHeaders"));
        format.PutText("placeholder", Placeholder(connector));
        KeyColumns(connector, format);
        TopicNames(connector, sink, prefix);
    }

    public static bool IsJson(Connector connector, string part)
    {
        var name = connector.Peek($"{part}.converter") ?? "json";
        return name == "json" || name.EndsWith("connect.json.JsonConverter", StringComparison.Ordinal);
    }

    private static void KeyColumns(Connector connector, JsonObject format)
    {
        var entries = connector.Map("message.key.columns", "debezium.keyColumns")
            ?.Split(';', StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries);
        foreach (var entry in entries ?? [])
        {
            if (entry.Split(':', StringSplitOptions.TrimEntries) is [var table, var columns] && AreExactNames(columns))
                format.Child("keyColumns").PutList(TableImport.OfTable(table), columns.Split(',', StringSplitOptions.TrimEntries));
            else
                connector.Refuse("message.key.columns", "debezium.keyColumns takes exact names of columns");
        }

        static bool AreExactNames(string columns) => columns.All(c => char.IsLetterOrDigit(c) || c is '_' or ',' or ' ');
    }

    private static void TopicNames(Connector connector, JsonObject sink, string prefix)
    {
        var delimiter = connector.Map("topic.delimiter", "the sink's topic") ?? ".";
        var transactions = connector.Map("topic.transaction", "the sink's transactionTopic");
        if (delimiter != ".")
            sink.PutText("topic", string.Join(delimiter, DebeziumFormat.TopicPart(prefix), "{schema}", "{table}"));
        if (transactions is not null || delimiter != ".")
            sink.PutText("transactionTopic", $"{prefix}{delimiter}{transactions ?? "transaction"}");
    }

    private static void Converters(Connector connector, JsonObject format)
    {
        var both = connector.Flag("debezium.format.schemas.enable", "debezium.schemas") ?? true;
        foreach (var (part, setting) in new[] { ("value", "schemas"), ("key", "keySchemas") })
        {
            connector.Map($"{part}.converter", "the sink's format");
            if (!IsJson(connector, part))
            {
                connector.Refuse(
                    $"{part}.converter",
                    "cdc writes what the JSON converter does, and consumers of any other encoding cannot read that");
            }

            format[setting] = connector.Flag($"{part}.converter.schemas.enable", $"debezium.{setting}") ?? both;
        }

        connector.Dismiss("key.converter.replace.null.with.default", "a key has no NULL");
        var replacesNull = connector.Flag("value.converter.replace.null.with.default", "debezium.replaceNullWithDefault");
        format.Put("replaceNullWithDefault", replacesNull);
    }

    private static string? Placeholder(Connector connector)
    {
        var text = connector.Map("unavailable.value.placeholder", "debezium.placeholder")
            ?? connector.Map("toasted.value.placeholder", "debezium.placeholder");
        if (text?.StartsWith("hex:", StringComparison.Ordinal) != true)
            return text;
        var digits = text["hex:".Length..];
        if (digits.Length % 2 == 0 && digits.All(char.IsAsciiHexDigit))
        {
            var bytes = Convert.FromHexString(digits);
            if (System.Text.Unicode.Utf8.IsValid(bytes))
                return Encoding.UTF8.GetString(bytes);
        }

        connector.Refuse("unavailable.value.placeholder", "debezium.placeholder must be text");
        return null;
    }
}
