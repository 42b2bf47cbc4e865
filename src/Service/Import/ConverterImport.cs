using System.Text.Json.Nodes;

namespace CdcService.Import;

/// <summary>Imports the converter of the keys or of the values, which turns Connect's data into bytes.</summary>
/// <param name="connector">The connector.</param>
/// <param name="sink">The Kafka sink.</param>
/// <param name="part">Either <c>key</c> or <c>value</c>.</param>
internal sealed class ConverterImport(Connector connector, JsonObject sink, string part)
{
    private readonly JsonObject _format = sink.Child("debezium");
    private readonly string _key = $"{part}.converter";

    private bool IsValue => part == "value";

    public static void Apply(Connector connector, JsonObject sink)
    {
        new ConverterImport(connector, sink, "value").Apply();
        new ConverterImport(connector, sink, "key").Apply();
        if (connector.IsOfServer)
            connector.Guess("Headers are written as by Connect. Debezium Server encodes them as JSON, so check consumers that read them.");
    }

    private void Apply()
    {
        if (connector.Peek(_key) is null && !connector.IsOfServer)
        {
            var schemas = connector.Peek($"{_key}.schemas.enable") is null ? "with schemas" : "set as in the connector";
            connector.Guess($"The connector names no {_key}, so the worker's holds. It is taken to be the JSON converter, {schemas}."
                + " To be sure, add --worker FILE.");
        }

        // Debezium Server has short names for the converters, and Connect takes a class without its package.
        switch (connector.Map(_key, $"debezium.{part}Converter"))
        {
            case null or "json" or "jsonbytearray" or "org.apache.kafka.connect.json.JsonConverter" or "JsonConverter":
                Json();
                break;
            case "simplestring" or "org.apache.kafka.connect.storage.StringConverter" or "StringConverter":
                _format[$"{part}Converter"] = "string";
                connector.Choice($"{_key}.converter.encoding", $"debezium.{part}Converter", "UTF-8");
                break;
            case "binary" or "org.apache.kafka.connect.converters.ByteArrayConverter" or "ByteArrayConverter":
            case "io.debezium.converters.BinaryDataConverter" or "io.debezium.converters.ByteBufferConverter":
            case "io.debezium.converters.ByteArrayConverter":
                Bytes();
                break;
            case "cloudevents" or "io.debezium.converters.CloudEventsConverter" when IsValue:
                CloudEvents();
                break;
            case "io.confluent.connect.avro.AvroConverter":
            case "avro" when connector.Has($"{_key}.schema.registry.url"):
                new RegistryImport(connector, sink, part).Apply("avro");
                break;
            case "io.confluent.connect.json.JsonSchemaConverter":
                new RegistryImport(connector, sink, part).Apply("jsonSchema");
                break;
            default:
                connector.Block(_key, "cdc has no such converter, and its consumers could not read another encoding."
                    + " It has Connect's JSON, string and bytes, CloudEvents, and Confluent's Avro and JSON Schema");
                connector.KeysUnder($"{_key}.").ForEach(key => connector.Dismiss(key, "its converter is unsettled"));
                break;
        }

        // Only a JSON converter writes decimals as numbers, and it has set this itself.
        if (!IsValue && (string?)_format["decimals"] == "number")
            _format.TryAdd("keyDecimalsAsNumbers", false);
        if (!connector.IsAccountedFor($"{_key}.schemas.enable"))
            connector.Dismiss($"{_key}.schemas.enable", "only the JSON converter reads it");
    }

    private void Json()
    {
        var setting = IsValue ? "schemas" : "keySchemas";
        var ofServer = connector.Flag("debezium.format.schemas.enable", "debezium.schemas");
        _format[setting] = connector.Flag($"{_key}.schemas.enable", $"debezium.{setting}") ?? ofServer ?? true;
        JsonValues($"{_key}.");
    }

    private void JsonValues(string prefix)
    {
        var target = IsValue ? "debezium.decimals" : "debezium.keyDecimalsAsNumbers";
        var asNumbers = connector.Choice(prefix + "decimal.format", target, "base64", "numeric") == "numeric";
        var decimals = (string?)_format["decimals"] ?? "precise";
        if (IsValue && asNumbers && decimals == "precise")
            _format["decimals"] = "number";
        if (!IsValue && (decimals == "number" || (asNumbers && decimals == "precise")))
            _format["keyDecimalsAsNumbers"] = asNumbers;

        var nulls = prefix + "replace.null.with.default";
        if (IsValue)
            _format.Put("replaceNullWithDefault", connector.Flag(nulls, "debezium.replaceNullWithDefault"));
        else
            connector.Dismiss(nulls, "a primary key has no NULL");
    }

    /// <summary>Debezium's converter hands what is not bytes, such as a heartbeat, to another converter.</summary>
    private void Bytes()
    {
        _format[$"{part}Converter"] = "bytes";
        var hasHeartbeats = connector.Peek("heartbeat.interval.ms") is not (null or "0");
        var hasOtherRecords = hasHeartbeats || (bool?)_format["transactions"] == true;
        foreach (var key in connector.KeysUnder($"{_key}.delegate.converter.type"))
        {
            if (hasOtherRecords)
                connector.Block(key, "cdc has no second converter for heartbeats and transaction metadata. Turn those off");
            else
                connector.Dismiss(key, "it is for heartbeats and transaction metadata, which are off");
        }
    }

    private void CloudEvents()
    {
        const string Target = "debezium.cloudEvents";
        _format["valueConverter"] = "cloudEvents";
        connector.Choice($"{_key}.serializer.type", Target, "json");
        connector.Choice($"{_key}.data.serializer.type", Target, "json");
        var settings = new JsonObject();
        settings.Put("dataSchemas", connector.Flag($"{_key}.json.schemas.enable", Target));
        settings.Put("extensions", connector.Flag($"{_key}.extension.attributes.enable", Target));
        _format.Put("cloudEvents", settings);
        JsonValues($"{_key}.json.");
    }
}
