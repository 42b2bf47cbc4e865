using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Kafka;

/// <summary>Turns changes into the kind of records that a sink's options ask for.</summary>
internal sealed class RecordMaker
{
    private readonly TopicNames _topics;
    private readonly OutboxRouter? _outbox;
    private readonly EventRecords? _events;
    private readonly DebeziumRecords? _debezium;

    /// <param name="options">The sink's options.</param>
    /// <param name="schemas">Gives the schemas' ids, if the options have a registry.</param>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public RecordMaker(KafkaSinkOptions options, ISchemaStore? schemas = null)
    {
        _topics = new TopicNames(options);
        _outbox = options.Outbox is { } outbox ? new OutboxRouter(outbox) : null;
        if (options.Format is DebeziumFormat { Settings: var settings } format)
        {
            var topics = new DebeziumTopics(_topics.Of, _topics.Transactions, _topics.Heartbeats);
            var encoder = new DebeziumEncoder(format, topics, Converters.Of(settings, options.SchemaRegistry, schemas));
            _debezium = new DebeziumRecords(encoder, options.Tombstones, hasTransforms: settings.Transforms.Count > 0);
        }
        else
        {
            var registry = options.SchemaRegistry is { } used ? new NativeEncoder(options.Format, used, schemas!) : null;
            _events = new EventRecords(options.Format, _topics, options.Tombstones, registry);
        }
    }

    public void Add(Change change, List<KafkaRecord> records)
    {
        try
        {
            _debezium?.AddBegin(change, records);
            if (_outbox?.Takes(change) == true)
                _outbox.Add(change, _topics, _debezium?.ContextOf(change) ?? [], records);
            else if (_debezium is not null)
                _debezium.Add(change, records);
            else
                _events!.Add(change, records);
            _debezium?.AddEnd(change, records);
        }
        catch (Exception e) when (UnencodableException.IsOfValue(e))
        {
            // Trying again would give the same result.
            throw UnencodableException.Refusal(change, e);
        }
        catch (SchemaRefusedException e)
        {
            // Every change of the table would be refused, so the error names none, and the sink stops.
            throw new SinkException($"{change.Table?.ToString() ?? "A message"} cannot be sent. {e.Message}", e.InnerException);
        }
    }
}
