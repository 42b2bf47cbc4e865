using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>Turns a key or a value into bytes, as one of Connect's converters does.</summary>
internal abstract class Converter
{
    /// <summary>Null is a record without a key, or a tombstone.</summary>
    public abstract byte[]? Convert(string topic, ConnectValue value);
}

/// <summary>JSON, between bytes that depend only on the topic and the schema.</summary>
/// <param name="hasSchemas">Whether each payload is wrapped with its schema.</param>
/// <param name="replacesNull">Whether a null is written as its schema's default.</param>
/// <param name="registry">Has the schemas instead, if it is given.</param>
internal sealed class JsonConverter(bool hasSchemas, bool replacesNull, SchemaIds? registry = null) : Converter
{
    private readonly ConditionalWeakTable<ConnectSchema, byte[]> _wrappers = [];

    public ReadOnlySpan<byte> Suffix => hasSchemas && registry is null ? "}"u8 : default;

    /// <summary>Begins a key or a value. Its payload and <see cref="Suffix"/> must follow.</summary>
    public ConnectJson Begin(string topic, ConnectSchema schema)
    {
        var prefix = registry?.HeaderOf(topic, schema)
            ?? (hasSchemas ? _wrappers.GetOrAdd(schema, static schema => schema.Wrapper(isWanted: true)!) : null);
        return Scratch.Converted.Raw(prefix);
    }

    public override byte[]? Convert(string topic, ConnectValue value)
    {
        var json = Begin(topic, value.Schema);
        value.WriteJson(json, value.Schema, replacesNull);
        return json.Raw(Suffix).Take();
    }
}

/// <summary>Connect's <c>StringConverter</c>, which writes what Java's <c>toString</c> gives.</summary>
internal sealed class StringConverter : Converter
{
    public override byte[]? Convert(string topic, ConnectValue value) => value.IsNull ? null : Encoding.UTF8.GetBytes(JavaText.Of(value));
}

/// <summary>Connect's <c>ByteArrayConverter</c>. As in Debezium's <c>BinaryDataConverter</c>, a struct goes to another one.</summary>
internal sealed class BytesConverter(Converter other) : Converter
{
    public override byte[]? Convert(string topic, ConnectValue value) => value switch
    {
        { IsNull: true } => null,
        { Schema.Type: "bytes" } => value.Bytes,
        _ => other.Convert(topic, value),
    };
}
