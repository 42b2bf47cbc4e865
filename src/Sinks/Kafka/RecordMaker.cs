using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>Turns changes into the kind of records that a sink's options ask for.</summary>
internal sealed class RecordMaker
{
    private readonly TopicNames _topics;
    private readonly OutboxRouter? _outbox;
    private readonly EventRecords _events;
    private readonly DebeziumRecords? _debezium;

    public RecordMaker(KafkaSinkOptions options)
    {
        _topics = new TopicNames(options);
        _outbox = options.Outbox is { } outbox ? new OutboxRouter(outbox) : null;
        _events = new EventRecords(options.Format, _topics, options.Tombstones);
        _debezium = options.Format is DebeziumFormat format ? new DebeziumRecords(format, _topics, options.Tombstones) : null;
    }

    public void Add(Change change, List<KafkaRecord> records)
    {
        _debezium?.AddBegin(change, records);
        if (_outbox?.Takes(change) == true)
            _outbox.Add(change, _topics, _debezium?.ContextOf(change) ?? [], records);
        else if (_debezium is not null)
            _debezium.Add(change, records);
        else
            _events.Add(change, records);
        _debezium?.AddEnd(change, records);
    }
}
