using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Converts a time between a number, a text, and Connect's own date and time types.</summary>
internal sealed class TimestampConverter : PartTransform
{
    private const long Day = 86_400_000;

    private readonly string? _field;
    private readonly string _target;
    private readonly JavaDateFormat? _format;

    // A millisecond is the first of these times the second of them, in the unit of a plain number.
    private readonly (long Times, long Per) _unit;

    public TimestampConverter(TransformProperties properties)
        : base(properties)
    {
        _field = properties.Text("field");
        properties.Required("target.type");
        _target = properties.Choice("target.type", "string", "unix", "Date", "Time", "Timestamp");
        var format = _target == "string" ? properties.Required("format") : properties.Text("format");
        _format = format is null ? null : new JavaDateFormat(format);
        _unit = properties.Choice("unix.precision", "milliseconds", "seconds", "microseconds", "nanoseconds") switch
        {
            "seconds" => (1, 1000),
            "microseconds" => (1000, 1),
            "nanoseconds" => (1_000_000, 1),
            _ => (1, 1),
        };
    }

    protected override ConnectValue Apply(ConnectValue part, ConnectRecord record)
    {
        var schema = SchemaFor(part);
        if (_field is null || part.IsNull)
            return To(schema, part);
        var members = MembersOf(part).Zip(
            schema.Fields!, (member, field) => member.Name == _field ? To(field.Schema, member.Value) : member.Value);
        return new ConnectValue(schema, [.. members]);
    }

    protected override ConnectSchema Describe(ConnectSchema schema) => _field is null
        ? Retyped(schema)
        : schema with { Fields = [.. FieldsOf(schema).Select(field => field.Name == _field ? (_field, Retyped(field.Schema)) : field)] };

    private ConnectSchema Retyped(ConnectSchema schema)
    {
        ConnectSchema target = _target switch
        {
            "string" => new("string"),
            "unix" => new("int64"),
            "Date" => new("int32", ConnectSchema.DateName, 1),
            "Time" => new("int32", ConnectSchema.TimeName, 1),
            _ => new("int64", ConnectSchema.TimestampName, 1),
        };
        return target with { Optional = schema.Optional };
    }

    private ConnectValue To(ConnectSchema schema, ConnectValue value)
    {
        if (value.IsNull)
            return ConnectValue.Null(schema);
        var time = MillisecondsOf(value);
        var ofDay = ((time % Day) + Day) % Day;
        return _target switch
        {
            "string" => ConnectValue.Of(schema, _format!.Format(time)),
            "unix" => ConnectValue.Of(schema, (long)Int128.Clamp((Int128)time * _unit.Times / _unit.Per, long.MinValue, long.MaxValue)),
            "Date" => ConnectValue.Of(schema, (time - ofDay) / Day),
            "Time" => ConnectValue.Of(schema, ofDay),
            _ => ConnectValue.Of(schema, time),
        };
    }

    private long MillisecondsOf(ConnectValue value) => JavaText.MillisecondsOf(value) ?? value.Schema.Type switch
    {
        "int64" => checked(value.Number * _unit.Per) / _unit.Times,
        "string" when _format is not null => _format.Parse(value.Text),
        _ => throw new UnencodableException("TimestampConverter needs an int64, one of Connect's own times, or a text and its format."),
    };
}
