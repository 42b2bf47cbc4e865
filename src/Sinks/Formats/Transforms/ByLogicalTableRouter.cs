using System.Collections.Concurrent;
using System.Runtime.CompilerServices;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Sends several tables to one topic. It renames their schemas, and adds the old topic to each key to keep keys apart.</summary>
internal sealed class ByLogicalTableRouter : ITransform
{
    private readonly ConditionalWeakTable<ConnectSchema, ConcurrentDictionary<string, ConnectSchema>> _schemas = [];
    private readonly Func<string, string?> _route;
    private readonly Func<string, string?>? _identify;
    private readonly string? _keyField;
    private readonly NameMode _names;

    public ByLogicalTableRouter(TransformProperties properties)
    {
        _route = new JavaPattern(properties.Required("topic.regex")).ReplaceWith(properties.Required("topic.replacement"));
        var usualField = properties.Type == nameof(ByLogicalTableRouter) ? "__dbz__physicalTableIdentifier" : "__dbz__sourceIdentifier";
        var keyField = properties.Text("key.field.name", usualField);
        _keyField = properties.Flag("key.enforce.uniqueness", otherwise: true) ? keyField : null;
        if (properties.Text("key.field.regex") is { } pattern)
            _identify = new JavaPattern(pattern).ReplaceWith(properties.Required("key.field.replacement"));
        _names = properties.NameMode("schema.name.adjustment.mode");
        properties.Ignore("key.field.replacement", "logical.table.cache.size", "logical.destination.cache.size");
    }

    public bool Apply(ConnectRecord record)
    {
        if (_route(record.Topic) is not { Length: > 0 } topic)
            return true;
        if (record.Key is { IsNull: false, Members: var members } key)
        {
            var table = _identify?.Invoke(record.Topic) ?? record.Topic;
            ConnectValue[] added = _keyField is null ? [] : [ConnectValue.Of(DebeziumSchemas.Text, table)];
            record.Key = new ConnectValue(Renamed(key.Schema, topic, DescribeKey), [.. members, .. added]);
        }

        if (record.Envelope is { } envelope)
            record.Value = envelope.As(Renamed(envelope.Schema, topic, DescribeEnvelope));
        record.Topic = topic;
        return true;
    }

    private ConnectSchema Renamed(ConnectSchema schema, string topic, Func<string, ConnectSchema, ConnectSchema> describe) =>
        _schemas.GetOrCreateValue(schema).GetOrAdd(topic, describe, schema);

    private ConnectSchema DescribeKey(string topic, ConnectSchema key)
    {
        (string, ConnectSchema)[] added = _keyField is null ? [] : [(_keyField, DebeziumSchemas.Text)];
        return key with { Name = NameOf(topic, "Key"), Fields = [.. key.Fields!, .. added] };
    }

    private ConnectSchema DescribeEnvelope(string topic, ConnectSchema envelope)
    {
        var fields = envelope.Fields!.Select(field =>
            field.Name is "before" or "after" ? (field.Name, field.Schema with { Name = NameOf(topic, "Value") }) : field);
        return envelope with { Name = NameOf(topic, "Envelope"), Fields = [.. fields] };
    }

    private string NameOf(string topic, string part) => _names.Adjust($"{topic}.{part}", isField: false);
}
