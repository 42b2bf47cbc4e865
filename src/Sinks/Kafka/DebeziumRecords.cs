using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Kafka;

/// <summary>Puts Debezium's events in records, with cdc's own headers.</summary>
internal sealed class DebeziumRecords(DebeziumEncoder encoder, bool tombstones, bool hasTransforms)
{
    private readonly List<DebeziumEvent> _events = [];

    public (string, byte[]?)[] ContextOf(Change change) => change.Table is null ? [] : encoder.Context;

    public void AddBegin(Change change, List<KafkaRecord> records)
    {
        _events.Clear();
        encoder.AddBegin(change, _events);
        Move(change, records);
    }

    public void AddEnd(Change change, List<KafkaRecord> records)
    {
        _events.Clear();
        encoder.AddEnd(change, _events);
        Move(change, records);
    }

    public void Add(Change change, List<KafkaRecord> records)
    {
        _events.Clear();
        encoder.Add(change, tombstones, _events);
        Move(change, records);
    }

    private void Move(Change change, List<KafkaRecord> records)
    {
        foreach (var made in _events)
        {
            var headers = RecordHeaders.Of(change, made.Headers);
            if (hasTransforms)
            {
                // A transform may name a topic after row data, and may add a header "id" that consumers depend on.
                if (!TopicNames.IsTopic(made.Topic))
                    throw new UnencodableException("A transform gives it a topic whose name Kafka does not allow.");
                if (Array.Exists(made.Headers, header => header.Name == "id"))
                    headers[0] = ("cdc.id", headers[0].Item2);
            }

            records.Add(new(made.Topic, made.Key, made.Value, headers, change)
            {
                Partition = made.Partition ?? KafkaRecord.AnyPartition,
                Timestamp = made.Timestamp ?? 0,
            });
        }
    }
}
