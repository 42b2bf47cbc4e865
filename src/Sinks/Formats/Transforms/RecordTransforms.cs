using System.Runtime.CompilerServices;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Renames the topics that match a regular expression.</summary>
internal sealed class RegexRouter(TransformProperties properties) : ITransform
{
    private readonly Func<string, string?> _route =
        new JavaPattern(properties.Required("regex")).ReplaceWith(properties.Required("replacement"));

    public bool Apply(ConnectRecord record)
    {
        record.Topic = _route(record.Topic) ?? record.Topic;
        return true;
    }
}

/// <summary>Makes a new key of some of the value's fields.</summary>
internal sealed class ValueToKey(TransformProperties properties) : ITransform
{
    private readonly string[] _fields = properties.RequiredList("fields");
    private readonly bool _replacesNull = properties.Flag("replace.null.with.default", otherwise: true);
    private readonly ConditionalWeakTable<ConnectSchema, ConnectSchema> _schemas = [];

    public bool Apply(ConnectRecord record)
    {
        // With its old key, a tombstone would delete nothing, and nobody would notice.
        if (record.Value is not { IsNull: false } value)
            throw new UnencodableException("ValueToKey finds no key in a tombstone. Give it a predicate, or rewrite deletes ahead of it.");
        var members = Array.ConvertAll(_fields, field => _replacesNull ? value.Member(field).OrDefault : value.Member(field));
        var schema = _schemas.GetOrAdd(value.Schema, _ => ConnectSchema.Struct(null, null, [.. _fields.Select(FieldOf)]));
        record.Key = new ConnectValue(schema, members);
        return true;

        (string, ConnectSchema) FieldOf(string name) => (name, value.Member(name).Schema);
    }
}

/// <summary>Adds a header with a fixed text.</summary>
internal sealed class InsertHeader(TransformProperties properties) : ITransform
{
    private readonly string _name = properties.Required("header");
    private readonly ConnectValue _value = ConnectValue.Of(DebeziumSchemas.Text, properties.Required("value.literal"));

    public bool Apply(ConnectRecord record)
    {
        record.Headers.Add((_name, _value));
        return true;
    }
}

/// <summary>Removes headers by name.</summary>
internal sealed class DropHeaders(TransformProperties properties) : ITransform
{
    private readonly string[] _names = properties.RequiredList("headers");

    public bool Apply(ConnectRecord record)
    {
        record.Headers.RemoveAll(header => _names.Contains(header.Name));
        return true;
    }
}

/// <summary>Drops each record that its predicate gives it.</summary>
internal sealed class Filter : ITransform
{
    public bool Apply(ConnectRecord record) => false;
}
