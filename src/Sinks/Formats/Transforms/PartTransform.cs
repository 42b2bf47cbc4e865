using System.Runtime.CompilerServices;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>A transform of a record's key or of its value, as the end of its name says.</summary>
internal abstract class PartTransform(TransformProperties properties) : ITransform
{
    private readonly bool _isForKey = properties.Type.EndsWith("$Key", StringComparison.Ordinal);
    private readonly bool _replacesNull = properties.Flag("replace.null.with.default", otherwise: true);
    private readonly ConditionalWeakTable<ConnectSchema, ConnectSchema> _schemas = [];

    public bool Apply(ConnectRecord record)
    {
        if (_isForKey && record.Key is { } key)
            record.Key = Apply(key, record);
        else if (!_isForKey && record.Value is { } value)
            record.Value = Apply(value, record);
        return true;
    }

    /// <summary>The part has a schema, and may be null.</summary>
    protected abstract ConnectValue Apply(ConnectValue part, ConnectRecord record);

    /// <summary>Makes the schema of the result.</summary>
    protected virtual ConnectSchema Describe(ConnectSchema schema) => schema;

    /// <summary>The same object each time, so that the converters need not describe it again.</summary>
    protected ConnectSchema SchemaFor(ConnectValue part) =>
        _schemas.GetOrAdd(part.Schema, static (schema, self) => self.Describe(schema), this);

    protected ConnectValue Read(ConnectValue member) => _replacesNull ? member.OrDefault : member;

    protected IEnumerable<(string Name, ConnectValue Value)> MembersOf(ConnectValue part) =>
        part.Members.Select((member, index) => (part.Schema.Fields![index].Name, Read(member)));

    protected static (string Name, ConnectSchema Schema)[] FieldsOf(ConnectSchema schema) =>
        schema.Fields ?? throw new UnencodableException($"A transform needs a struct, and gets a value of the type {schema.Type}.");
}
