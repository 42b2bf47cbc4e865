using CdcService.Replication;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Kafka;

/// <summary>Puts Debezium's events in records, with the headers that its connector adds.</summary>
internal sealed class DebeziumRecords(DebeziumFormat format, TopicNames topics, bool tombstones)
{
    private readonly List<DebeziumEvent> _events = [];
    private readonly (string, byte[]?)[] _context = !format.Settings.ContextHeaders ? [] :
    [
        RecordHeaders.Text("__debezium.context.connectorLogicalName", format.Settings.Prefix),
        RecordHeaders.Text("__debezium.context.taskId", "0"),
        RecordHeaders.Text("__debezium.context.connectorName", "postgresql"),
        RecordHeaders.Text("__debezium.context.runId", $"{Guid.CreateVersion7()}"),
    ];

    public (string, byte[]?)[] ContextOf(Change change) => change.Table is null ? [] : _context;

    public void AddBegin(Change change, List<KafkaRecord> records) => AddBoundary(format.BeginOf(change), change, records);

    public void AddEnd(Change change, List<KafkaRecord> records) => AddBoundary(format.EndOf(change), change, records);

    public void Add(Change change, List<KafkaRecord> records)
    {
        _events.Clear();
        format.AddEvents(change, tombstones, _events);
        var context = ContextOf(change);
        foreach (var (key, value, headers) in _events)
        {
            var topic = topics.Of(change.Table);
            var moreHeaders = headers.Length == 0 ? context : [.. headers, .. context];
            records.Add(new(topic, key, value, RecordHeaders.Of(change, moreHeaders), change));
        }
    }

    private void AddBoundary(DebeziumEvent? boundary, Change change, List<KafkaRecord> records)
    {
        if (boundary is var (key, value, _))
            records.Add(new(topics.Transactions, key, value, RecordHeaders.Of(change, []), change));
    }
}
