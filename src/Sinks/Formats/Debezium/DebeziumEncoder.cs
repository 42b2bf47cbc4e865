using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>
/// Turns changes into Debezium's records, and takes them through the transforms and the converters. Without transforms, a row is
/// written straight to its bytes. Threads may share it, unless it has a registry.
/// </summary>
internal sealed class DebeziumEncoder
{
    private readonly ConditionalWeakTable<Table, DebeziumTable> _tables = [];
    private readonly DebeziumFormat _format;
    private readonly DebeziumSettings _settings;
    private readonly DebeziumTopics _topics;
    private readonly Converters _converters;
    private readonly DebeziumBlocks _blocks;
    private readonly SideRecords _sideRecords;
    private readonly RecordTransform[] _transforms;
    private readonly (string Name, ConnectValue Value)[] _context;

    public DebeziumEncoder(DebeziumFormat format, DebeziumTopics topics, Converters converters)
    {
        _format = format;
        _settings = format.Settings;
        _topics = topics;
        _converters = converters;
        _blocks = new DebeziumBlocks(_settings);
        _sideRecords = new SideRecords(_settings, topics, _blocks);
        _transforms = _settings.Flatten is { } flatten ? [flatten.Transform, .. _settings.Transforms] : [.. _settings.Transforms];
        _context = _settings.ContextHeaders ? ContextOf(_settings.Prefix) : [];
        Context = Array.ConvertAll(_context, HeaderOf);
    }

    /// <summary>The headers that the connector gives each record of a table.</summary>
    public (string, byte[]?)[] Context { get; }

    /// <summary>Adds the record that begins a transaction, if the change is its first.</summary>
    public void AddBegin(Change change, List<DebeziumEvent> events)
    {
        if (change is { StartsTransaction: true, TransactionCount: not null })
            Convert(_sideRecords.Boundary(change, isEnd: false), events);
    }

    public void AddEnd(Change change, List<DebeziumEvent> events)
    {
        if (change is { EndsTransaction: true, TransactionCount: not null })
            Convert(_sideRecords.Boundary(change, isEnd: true), events);
    }

    public void Add(Change change, bool tombstones, List<DebeziumEvent> events)
    {
        if (change.TransactionCount is not null && !_format.Counts(change))
            return;
        if (change.Table is { } table)
            AddRowEvents(change, _tables.GetOrAdd(table, static (table, format) => format.Describe(table), _format), tombstones, events);
        else if (change.IsHeartbeat)
            Convert(_sideRecords.Heartbeat(), events);
        else if (_settings.TakesMessage(change.MessagePrefix!))
            Convert(_sideRecords.Message(change), events);
    }

    private static (string, ConnectValue)[] ContextOf(string prefix)
    {
        (string Name, string Value)[] facts =
            [("connectorLogicalName", prefix), ("taskId", "0"), ("connectorName", "postgresql"), ("runId", $"{Guid.CreateVersion7()}")];
        return [.. facts.Select(fact => ($"__debezium.context.{fact.Name}", ConnectValue.Of(DebeziumSchemas.Text, fact.Value)))];
    }

    private static (string, byte[]?) HeaderOf((string Name, ConnectValue Value) header) =>
        (header.Name, header.Value.IsNull ? null : Encoding.UTF8.GetBytes(JavaText.OfHeader(header.Value)));

    private static char CodeOf(Operation operation) => operation switch
    {
        Operation.Insert => 'c',
        Operation.Update => 'u',
        Operation.Delete => 'd',
        Operation.Read => 'r',
        _ => 't',
    };

    private void AddRowEvents(Change change, DebeziumTable table, bool tombstones, List<DebeziumEvent> events)
    {
        var whole = new RowEvent(change, table, CodeOf(change.Operation), change.Before, change.After);
        if (whole is { Before: { } before, After: { } after })
        {
            if (_settings.SkipUnchangedUpdates && table.Row.IsUnchanged(before, after))
                return;
            if (table.Key?.AreEqualIn(before, after) == false)
            {
                // Debezium writes an update that changes the key as a delete and a create.
                var newKey = ("__debezium.newkey", table.HeaderKey!.ValueOf(after));
                var oldKey = ("__debezium.oldkey", table.HeaderKey.ValueOf(before));
                Add(whole with { Code = 'd', After = null, OtherKey = newKey }, tombstones, events);
                Add(whole with { Code = 'c', Before = null, OtherKey = oldKey }, tombstones, events);
                return;
            }
        }

        Add(whole, tombstones, events);
    }

    private void Add(in RowEvent row, bool tombstones, List<DebeziumEvent> events)
    {
        var topic = _topics.Of(row.Change.Table);
        var hasTombstone = tombstones && row.Code == 'd';
        if (_transforms.Length > 0)
        {
            AddTransformed(row, topic, hasTombstone, events);
            return;
        }

        var key = row.KeyRow is { } keyRow ? EncodeKey(topic, row.Table.Key!, keyRow) : null;
        var headers = row.OtherKey is { } other ? [HeaderOf(other), .. Context] : Context;
        events.Add(new(topic, key, EncodeValue(topic, row), headers));
        if (hasTombstone)
            events.Add(new(topic, key, default, headers));
    }

    private byte[]? EncodeKey(string topic, RowFields key, Row row) => _converters.Key switch
    {
        JsonConverter json => key.Write(row, json.Begin(topic, key.Schema)).Raw(json.Suffix).Take(),
        AvroConverter avro => key.Write(row, avro.Begin(topic, key.Schema)).Take(),
        var other => other.Convert(topic, key.ValueOf(row)),
    };

    private ReadOnlyMemory<byte> EncodeValue(string topic, in RowEvent row) => _converters.Value switch
    {
        JsonConverter json => row.Write(_blocks, json.Begin(topic, row.Table.Envelope)).Raw(json.Suffix).Leave(),
        AvroConverter avro => row.Write(_blocks, avro.Begin(topic, row.Table.Envelope)).Leave(),
        var other => other.Convert(topic, EnvelopeOf(row)),
    };

    private ConnectValue EnvelopeOf(in RowEvent row) => new(row.Table.Envelope, row.Write(_blocks, Scratch.Json).Leave());

    private void AddTransformed(in RowEvent row, string topic, bool hasTombstone, List<DebeziumEvent> events)
    {
        var key = row.KeyRow is { } keyRow ? row.Table.Key!.ValueOf(keyRow) : null;
        var envelope = EnvelopeOf(row);
        var headers = row.OtherKey is { } other ? [other, .. _context] : _context;
        Convert(new ConnectRecord(topic, key, envelope) { Headers = [.. headers] }, events);
        if (hasTombstone)
            Convert(new ConnectRecord(topic, key, value: null) { Headers = [.. headers], Delete = envelope }, events);
    }

    private void Convert(ConnectRecord record, List<DebeziumEvent> events)
    {
        foreach (var transform in _transforms)
        {
            if (!transform.Apply(record))
                return;
        }

        var key = record.Key is null ? null : _converters.Key.Convert(record.Topic, record.Key);
        var value = record.Value is null ? null : _converters.Value.Convert(record.Topic, record.Value);
        events.Add(new(record.Topic, key, value, [.. record.Headers.Select(HeaderOf)])
        {
            Partition = record.Partition,
            Timestamp = record.Timestamp,
        });
    }
}
