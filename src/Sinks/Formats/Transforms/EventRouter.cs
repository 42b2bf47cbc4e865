using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Debezium's outbox router: each row that is inserted becomes an event of the application's own.</summary>
internal sealed class EventRouter : ITransform
{
    private readonly string _id, _key, _payload, _routeBy;
    private readonly string? _timestamp, _version;
    private readonly (string Field, string Place, string Alias)[] _additions;
    private readonly bool _ignoresMissing, _makesTombstones, _refusesUpdates;
    private readonly Func<string, string?> _route;
    private readonly JsonExpansion? _expansion;

    public EventRouter(TransformProperties properties)
    {
        _id = properties.Text("table.field.event.id", "id");
        _key = properties.Text("table.field.event.key", "aggregateid");
        _payload = properties.Text("table.field.event.payload", "payload");
        _timestamp = properties.Text("table.field.event.timestamp");
        _version = properties.Text("table.field.event.schema.version");
        _routeBy = properties.Text("route.by.field", "aggregatetype");
        _additions = [.. properties.List("table.fields.additional.placement").Select(AdditionOf)];
        _ignoresMissing = properties.Choice("table.field.additional.missing", "error", "ignore") == "ignore"
            | !properties.Flag("table.fields.additional.error.on.missing", otherwise: true);
        _makesTombstones = properties.Flag("route.tombstone.on.empty.payload");
        _refusesUpdates = properties.Choice("table.op.invalid.behavior", "warn", "error", "fatal") == "fatal";
        _route = new JavaPattern(properties.Text("route.topic.regex", "(?<routedByValue>.*)"))
            .ReplaceWith(properties.Text("route.topic.replacement", "outbox.event.${routedByValue}"));

        var expansion = new JsonExpansion(
            keepsNulls: properties.Choice("table.json.payload.null.behavior", "ignore", "optional_bytes") != "ignore",
            keepsEmptyArrays: properties.Choice("table.json.payload.empty.array.behavior", "ignore", "optional_string") != "ignore",
            properties.NameMode("field.name.adjustment.mode"));
        _expansion = properties.Flag("table.expand.json.payload") ? expansion : null;
        properties.Ignore("table.field.event.type");
        properties.Ignore("tracing.span.context.field", "tracing.operation.name", "tracing.with.context.field.only");

        (string, string, string) AdditionOf(string entry) => entry.Split(':', StringSplitOptions.TrimEntries) switch
        {
            [var field, var place] when IsPlace(place) => (field, place.ToLowerInvariant(), field),
            [var field, var place, var alias] when IsPlace(place) => (field, place.ToLowerInvariant(), alias),
            _ => throw properties.Invalid("table.fields.additional.placement", "must list entries such as type:header:eventType"),
        };

        static bool IsPlace(string place) => place.ToLowerInvariant() is "header" or "envelope" or "partition";
    }

    public bool Apply(ConnectRecord record)
    {
        if (record.Envelope is not { } envelope)
            return !record.IsTombstone;
        var operation = envelope.Member("op").Text;
        if (operation == "u" && _refusesUpdates)
            throw new UnencodableException("It updates an outbox event, and table.op.invalid.behavior is fatal.");
        if (operation is not ("c" or "r"))
            return false;

        var row = envelope.Member("after");
        var route = row.Member(_routeBy).OrDefault;
        if (route.IsNull)
            throw new UnencodableException($"Its {_routeBy} is NULL, so it has no topic.");
        var payload = row.Member(_payload).OrDefault;
        var isEmpty = payload.IsNull || (payload.Schema.Type == "string" && string.IsNullOrWhiteSpace(payload.Text));
        record.Topic = _route(route.Text) ?? route.Text;
        record.Key = row.Member(_key).OrDefault;
        record.Timestamp = TimestampOf(row) ?? envelope.Member("ts_ms").Number;
        record.Headers.Add(("id", row.Member(_id).OrDefault));

        List<(string Name, ConnectValue Value)> members = [("payload", _expansion?.Expand(_payload, payload) ?? payload)];
        PlaceAdditions(row, record, members);
        var isWrapped = Array.Exists(_additions, addition => addition.Place == "envelope");
        if (isEmpty && _makesTombstones)
            record.Value = null;
        else
            record.Value = isWrapped ? Wrap(members, row, route.Text) : members[0].Value;
        return true;
    }

    private void PlaceAdditions(ConnectValue row, ConnectRecord record, List<(string, ConnectValue)> members)
    {
        foreach (var (field, place, alias) in _additions.Where(addition => !_ignoresMissing || row[addition.Field] is not null))
        {
            var value = row.Member(field).OrDefault;
            if (place == "header")
                record.Headers.Add((alias, value));
            else if (place == "envelope")
                members.Add((alias, value));
            else
                record.Partition = value.IsNull ? null : checked((int)value.Number);
        }
    }

    /// <summary>The schema's name is the row's, with the route ahead of its last part.</summary>
    private ConnectValue Wrap(List<(string Name, ConnectValue Value)> members, ConnectValue row, string route)
    {
        var name = row.Schema.Name!.Insert(row.Schema.Name.LastIndexOf('.') + 1, route + ".");
        var version = _version is not null && row.Member(_version).OrDefault is { IsNull: false } given ? (int?)given.Number : null;
        var schema = ConnectSchema.Struct(name, version, [.. members.Select(member => (member.Name, member.Value.Schema))]);
        return new ConnectValue(schema, [.. members.Select(member => member.Value)]);
    }

    private long? TimestampOf(ConnectValue row)
    {
        if (_timestamp is null || row.Member(_timestamp).OrDefault is not { IsNull: false } time)
            return null;
        return time.Schema.Name switch
        {
            "io.debezium.time.Timestamp" => time.Number,
            "io.debezium.time.MicroTimestamp" => time.Number / 1000,
            "io.debezium.time.NanoTimestamp" => time.Number / 1_000_000,
            _ => throw new UnencodableException($"The column {_timestamp} must be a timestamp without a time zone, written as a number."),
        };
    }
}
