using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Gives schemas their ids.</summary>
internal interface ISchemaStore
{
    /// <exception cref="SchemaRefusedException">The schema is refused.</exception>
    int IdOf(string subject, string schema, RegistryFormat format);
}

/// <summary>The five bytes that begin each key, or each value: a zero, and the id of its schema. One task uses it at a time.</summary>
/// <param name="store">Is asked once for each schema and topic.</param>
/// <param name="options">The registry's settings.</param>
/// <param name="isKey">Whether it serves keys.</param>
/// <param name="describe">Writes a schema in the registry's format.</param>
internal sealed class SchemaIds(ISchemaStore store, SchemaRegistryOptions options, bool isKey, Func<ConnectSchema, string> describe)
{
    private readonly ConditionalWeakTable<ConnectSchema, Dictionary<string, byte[]>> _headers = [];

    public byte[] HeaderOf(string topic, ConnectSchema schema)
    {
        var byTopic = _headers.GetOrCreateValue(schema);
        if (byTopic.TryGetValue(topic, out var header))
            return header;
        header = new byte[5];
        var id = store.IdOf(SubjectOf(topic, schema), describe(schema), isKey ? options.Keys : options.Values);
        BinaryPrimitives.WriteInt32BigEndian(header.AsSpan(1), id);
        return byTopic[topic] = header;
    }

    private string SubjectOf(string topic, ConnectSchema schema)
    {
        var strategy = isKey ? options.KeySubject : options.ValueSubject;
        if (strategy == SubjectStrategy.Topic)
            return topic + (isKey ? "-key" : "-value");
        if (schema is not { Fields: not null, Optional: false })
            throw new SchemaRefusedException($"Its {(isKey ? "key" : "value")} is no record, so its subject must be named by its topic.");
        var name = schema.Name ?? "io.confluent.connect.avro.ConnectDefault";
        return strategy == SubjectStrategy.Record ? name : $"{topic}-{name}";
    }
}
