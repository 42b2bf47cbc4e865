using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Confluent's Avro converter.</summary>
internal sealed class AvroConverter(SchemaIds ids, bool replacesNull) : Converter
{
    /// <summary>Begins a key or a value with its schema's id.</summary>
    public AvroWriter Begin(string topic, ConnectSchema schema)
    {
        var header = ids.HeaderOf(topic, schema);
        var avro = Scratch.Avro;
        avro.Append(header);
        return avro;
    }

    public override byte[]? Convert(string topic, ConnectValue value)
    {
        if (value.IsNull)
            return null;
        var avro = Begin(topic, value.Schema);

        // Confluent's serializer writes plain bytes with no length ahead of them.
        if (value.Schema is { Type: "bytes", Optional: false })
        {
            avro.Append(value.Bytes);
            return avro.Take();
        }

        value.WriteJson(avro.For(value.Schema).BeginJson(), value.Schema, replacesNull);
        avro.EndJson();
        return avro.Take();
    }
}
