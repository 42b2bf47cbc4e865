using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>Imports what shapes a record: the prefix, the handling modes and the names in schemas.</summary>
internal static class FormatImport
{
    public static void Apply(Connector connector, JsonObject sink)
    {
        sink["format"] = "debezium";
        var format = sink.Child("debezium");
        format["prefix"] = Prefix(connector);
        format["domainArrays"] = false;
        Modes(connector, format);
        string[] adjustments = ["none", "avro", "avroUnicode"];
        format.Put("schemaNames", connector.Choice("schema.name.adjustment.mode", "debezium.schemaNames", adjustments));
        var sanitizes = connector.Flag("sanitize.field.names", "debezium.fieldNames") == true;
        var fieldNames = connector.Choice("field.name.adjustment.mode", "debezium.fieldNames", adjustments);
        format.Put("fieldNames", fieldNames ?? (sanitizes ? "avro" : null));
        format.Put("transactions", connector.Flag("provide.transaction.metadata", "debezium.transactions"));
        format.Put("contextHeaders", connector.Flag("extended.headers.enabled", "debezium.contextHeaders"));
        format.Put("skipUnchangedUpdates", connector.Flag("skip.messages.without.change", "debezium.skipUnchangedUpdates"));
        format.PutLiteral("placeholder", Placeholder(connector));
        sink.Put("tombstones", connector.Flag("tombstones.on.delete", "the sink's tombstones"));

        // Debezium passes over the list that excludes if there is one that includes.
        var included = connector.Expressions("message.prefix.include.list", "debezium.includeMessages");
        var excluded = connector.Expressions("message.prefix.exclude.list", "debezium.excludeMessages");
        format.PutList("includeMessages", included);
        format.PutList("excludeMessages", included is null ? excluded : null);
        ConverterImport.Apply(connector, sink);
    }

    private static string Prefix(Connector connector)
    {
        const string Former = "database.server.name";
        if (connector.Text("topic.prefix", "debezium.prefix") is { } prefix)
        {
            connector.Dismiss(Former, "topic.prefix replaces it");
            return prefix;
        }

        connector.Note($"{Former} is of Debezium 1, and cdc writes the records of Debezium 3. Run cdc debezium compare.");
        return connector.Text(Former, "debezium.prefix")
            ?? throw new CdcException(
                CdcErrorKind.Configuration, "The connector has no topic.prefix, so its topics are not known. Add it.");
    }

    private static void Modes(Connector connector, JsonObject format)
    {
        format.Put("decimals", connector.Choice("decimal.handling.mode", "debezium.decimals", "precise", "double", "string"));
        string[] timeModes = ["adaptive", "adaptiveTimeMicroseconds", "connect", "isoString", "microseconds", "nanoseconds", "structured"];
        format.Put("times", connector.Choice("time.precision.mode", "debezium.times", timeModes));
        format.Put("binary", connector.Choice("binary.handling.mode", "debezium.binary", "bytes", "base64", "base64UrlSafe", "hex"));
        format.Put("intervals", connector.Choice("interval.handling.mode", "debezium.intervals", "numeric", "string"));
        format.Put("hstore", connector.Choice("hstore.handling.mode", "debezium.hstore", "json", "map"));
        format.Put("moneyDigits", connector.Number("money.fraction.digits", "debezium.moneyDigits", most: 10));
        format.Put("unknownTypes", connector.Flag("include.unknown.datatypes", "debezium.unknownTypes"));
    }

    private static string? Placeholder(Connector connector)
    {
        const string Current = "unavailable.value.placeholder";
        const string Former = "toasted.value.placeholder";
        connector.Dismiss(Former, $"{Current} replaces it");
        var key = connector.Has(Current) ? Current : Former;
        var text = connector.Map(key, "debezium.placeholder") ?? (connector.Has(key) ? "" : null);
        if (text?.StartsWith("hex:", StringComparison.Ordinal) != true)
            return text;
        var digits = text["hex:".Length..];
        if (digits.Length % 2 == 0 && digits.All(char.IsAsciiHexDigit))
        {
            var bytes = Convert.FromHexString(digits);
            if (System.Text.Unicode.Utf8.IsValid(bytes))
                return Encoding.UTF8.GetString(bytes);
        }

        connector.Block(key, "its bytes are not UTF-8, and debezium.placeholder must be text");
        return null;
    }
}
