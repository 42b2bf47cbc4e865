using System.Runtime.CompilerServices;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Writes cdc's own keys and events for a schema registry, in Avro or as JSON behind its schema's id.</summary>
internal sealed class NativeEncoder(ChangeFormat format, SchemaRegistryOptions options, ISchemaStore store)
{
    private readonly ChangeFormat _json = format is JsonFormat || options.Values == RegistryFormat.None
        ? format
        : throw new CdcException(CdcErrorKind.Configuration, "A schema registry takes values in the json or the debezium format.");

    private readonly ConditionalWeakTable<Table, Shape> _tables = [];
    private Shape? _messages;

    /// <param name="change">The change.</param>
    /// <param name="topic">Its topic.</param>
    /// <param name="key">The row's key. Null for any other event.</param>
    /// <param name="json">The key as it is without a registry.</param>
    public byte[] KeyOf(Change change, string topic, Row? key, byte[] json)
    {
        if (options.Keys == RegistryFormat.None)
            return json;
        var (table, keys, _) = ShapeOf(change.Table);
        var header = keys.HeaderOf(topic, table.Key);
        if (options.Keys == RegistryFormat.JsonSchema)
            return [.. header, .. json];
        var avro = Scratch.Avro;
        avro.Append(header);
        table.WriteKey(change, key, avro);
        return avro.Take();
    }

    public ReadOnlyMemory<byte> ValueOf(Change change, string topic)
    {
        if (options.Values == RegistryFormat.None)
            return change.Encode(_json);
        var (table, _, values) = ShapeOf(change.Table);
        var header = values.HeaderOf(topic, table.Value);
        if (options.Values == RegistryFormat.JsonSchema)
            return Scratch.Converted.Raw(header).Raw(change.Encode(_json).Span).Leave();
        var avro = Scratch.Avro;
        avro.Append(header);
        table.WriteValue(change, avro);
        return avro.Leave();
    }

    private Shape ShapeOf(Table? table) =>
        table is null ? _messages ??= Describe(null) : _tables.GetOrAdd(table, static (table, self) => self.Describe(table), this);

    private Shape Describe(Table? source)
    {
        var table = new NativeTable(source);
        return new Shape(table, Ids(isKey: true, options.Keys), Ids(isKey: false, options.Values));

        SchemaIds Ids(bool isKey, RegistryFormat kind) =>
            new(store, options, isKey, kind == RegistryFormat.Avro ? Avro : table.ToJsonSchema);

        static string Avro(ConnectSchema schema) => AvroSchemaText.Of(schema, hasMetadata: false, scrubsNames: false);
    }

    private sealed record Shape(NativeTable Table, SchemaIds Keys, SchemaIds Values);
}
