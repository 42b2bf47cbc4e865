using CdcService.Replication;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>
/// The schemas behind the ids in records. cdc's own schemas get negative ids here, so that none is registered. The registry is
/// only asked for the schemas of Debezium's records.
/// </summary>
internal sealed class SchemaBook(KafkaSinkOptions options) : ISchemaStore, IDisposable
{
    private readonly RegistryClient? _registry = options.SchemaRegistry is { } registry ? new RegistryClient(registry) : null;
    private readonly Dictionary<string, int> _ownIds = [];
    private readonly Dictionary<int, string> _schemas = [];

    public RegistryFormat FormatOf(bool isKey) =>
        (isKey ? options.SchemaRegistry?.Keys : options.SchemaRegistry?.Values) ?? RegistryFormat.None;

    public int IdOf(string subject, string schema, RegistryFormat format)
    {
        _ownIds.TryAdd(schema, -1 - _ownIds.Count);
        _schemas[_ownIds[schema]] = schema;
        return _ownIds[schema];
    }

    public string SchemaOf(int id)
    {
        if (_schemas.TryGetValue(id, out var schema))
            return schema;
        try
        {
            return _schemas[id] = _registry!.SchemaOf(id);
        }
        catch (Exception e) when (e is not OperationCanceledException)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"The schema {id} of Debezium's records cannot be read: {e.Message.TrimEnd('.')}. "
                + "Check that schemaRegistry is the registry that the connector uses.",
                e);
        }
    }

    public void Dispose() => _registry?.Dispose();
}
