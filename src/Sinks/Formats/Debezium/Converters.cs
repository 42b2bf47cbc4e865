using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The converters of a sink's keys and values.</summary>
internal sealed record Converters(Converter Key, Converter Value)
{
    public static Converters Of(DebeziumSettings settings, SchemaRegistryOptions? registry = null, ISchemaStore? store = null)
    {
        return new(Choose(isKey: true), Choose(isKey: false));

        Converter Choose(bool isKey)
        {
            var replacesNull = settings.ReplaceNullWithDefault;
            var hasNumbers = (isKey ? settings.KeyDecimals : settings.Decimals) == DecimalMode.Number;
            var json = new JsonConverter(isKey ? settings.KeySchemas : settings.Schemas, replacesNull);
            return (isKey ? registry?.Keys : registry?.Values, isKey ? settings.KeyConverter : settings.ValueConverter) switch
            {
                (RegistryFormat.Avro, _) when hasNumbers => throw new CdcException(
                    CdcErrorKind.Configuration, "Avro has decimals as bytes. Set debezium.decimals to precise, double or string."),
                (RegistryFormat.Avro, _) => new AvroConverter(Ids(Avro), replacesNull),
                (RegistryFormat.JsonSchema, _) =>
                    new JsonConverter(hasSchemas: false, replacesNull, Ids(schema => JsonSchemaText.Of(schema, hasNumbers))),
                (_, ConverterKind.String) => new StringConverter(),
                (_, ConverterKind.Bytes) => new BytesConverter(json),
                (_, ConverterKind.CloudEvents) => new CloudEventsConverter(settings),
                _ => json,
            };

            SchemaIds Ids(Func<ConnectSchema, string> describe) => new(store!, registry!, isKey, describe);
        }

        string Avro(ConnectSchema schema) => AvroSchemaText.Of(schema, registry!.ConnectMetadata, registry.ScrubNames);
    }
}
