using System.Buffers;
using System.Runtime.CompilerServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks;

/// <summary>
/// Debezium's events for PostgreSQL, as Kafka Connect's JSON converter writes them. A change may make none or several.
/// </summary>
public sealed class DebeziumFormat(DebeziumSettings settings) : ChangeFormat
{
    [ThreadStatic]
    private static ConnectJson? _scratch;

    private readonly ConditionalWeakTable<Table, DebeziumTable> _tables = [];
    private readonly DebeziumBlocks _blocks = new(settings);
    private readonly ConnectType _content = ConnectType.Binary(settings);
    private readonly byte[]? _message = DebeziumSchemas.Message(ConnectType.Binary(settings).Schema).Wrapper(settings.Schemas);
    private readonly byte[]? _messageKey = DebeziumSchemas.MessageKey.Wrapper(settings.KeySchemas);
    private readonly byte[]? _boundary = DebeziumSchemas.Boundary.Wrapper(settings.Schemas);
    private readonly byte[]? _boundaryKey = DebeziumSchemas.BoundaryKey.Wrapper(settings.KeySchemas);

    /// <inheritdoc/>
    public override bool CountsTransactions => settings.Transactions;

    internal DebeziumSettings Settings => settings;

    private static ConnectJson Scratch => (_scratch ??= new ConnectJson()).Clear();

    /// <summary>Replaces each character that a topic's name cannot have with an underscore.</summary>
    internal static string TopicPart(string name) =>
        string.Concat(name.Select(c => char.IsAsciiLetterOrDigit(c) || c is '.' or '-' ? c : '_'));

    /// <inheritdoc/>
    public override bool Writes(Operation operation) => operation switch
    {
        Operation.Truncate => settings.Truncates,
        Operation.Ddl => false,
        _ => true,
    };

    /// <summary>Writes the events' values, one a line. Keys, headers and tombstones exist only in Kafka.</summary>
    public override void Write(Change change, IBufferWriter<byte> output)
    {
        var events = new List<DebeziumEvent>();
        AddEvents(change, tombstones: false, events);
        var values = events
            .Prepend(BeginOf(change) ?? default)
            .Append(EndOf(change) ?? default)
            .Select(each => each.Value)
            .Where(value => !value.IsEmpty);
        foreach (var (index, value) in values.Index())
        {
            output.Write(index > 0 ? "\n"u8 : default);
            output.Write(value.Span);
        }
    }

    internal void AddEvents(Change change, bool tombstones, List<DebeziumEvent> events)
    {
        var json = Scratch;
        if (change.Table is { } table)
        {
            var described = _tables.GetOrAdd(table, static (table, settings) => new DebeziumTable(table, settings), settings);
            AddRowEvents(change, described, tombstones, events, json);
        }
        else
        {
            events.Add(Message(change, json));
        }
    }

    /// <summary>The event that begins a transaction, if the change is its first. It has a topic of its own.</summary>
    internal DebeziumEvent? BeginOf(Change change) =>
        change is { StartsTransaction: true, TransactionCount: not null } ? Boundary(change, isEnd: false, Scratch) : null;

    internal DebeziumEvent? EndOf(Change change) =>
        change is { EndsTransaction: true, TransactionCount: not null } ? Boundary(change, isEnd: true, Scratch) : null;

    private static byte[]? Wrap(byte[]? wrapper, byte[]? payload) =>
        wrapper is null || payload is null ? payload : [.. wrapper, .. payload, (byte)'}'];

    private static byte[] Close(byte[]? wrapper, ConnectJson json) => json.Raw(wrapper is null ? "}"u8 : "}}"u8).Take();

    private static ReadOnlySpan<byte> CodeOf(Operation operation) => operation switch
    {
        Operation.Insert => "c"u8,
        Operation.Update => "u"u8,
        Operation.Delete => "d"u8,
        Operation.Read => "r"u8,
        _ => "t"u8,
    };

    private static byte[]? HeaderOf(JsonElement value) =>
        value.ValueKind == JsonValueKind.Null ? null : Encoding.UTF8.GetBytes(JsonValues.TextOf(value));

    private void AddRowEvents(Change change, DebeziumTable table, bool tombstones, List<DebeziumEvent> events, ConnectJson json)
    {
        var key = table.KeyOf(change.After, json);
        var oldKey = table.KeyOf(change.Before, json);
        if (change.Operation == Operation.Update && oldKey is not null && !oldKey.AsSpan().SequenceEqual(key))
        {
            // Debezium writes an update that changes the key as a delete and a create.
            Add("d"u8, oldKey, change.Before, null, [("__debezium.newkey", key)], eventsToCome: 1);
            Add("c"u8, key, null, change.After, [("__debezium.oldkey", oldKey)]);
        }
        else
        {
            Add(CodeOf(change.Operation), key ?? oldKey, change.Before, change.After, []);
        }

        void Add(ReadOnlySpan<byte> operation, byte[]? rowKey, Row? before, Row? after, (string, byte[]?)[] headers, int eventsToCome = 0)
        {
            var isDelete = operation[0] == 'd';
            rowKey = Wrap(table.KeyWrapper, rowKey);
            if (settings.Flatten is not { } flatten)
            {
                json.Raw(table.Wrapper).Raw("{\"before\":"u8);
                table.WriteRow(before, json);
                json.Raw(",\"after\":"u8);
                table.WriteRow(after, json);
                json.Raw(","u8);
                WriteRest(change, table, operation, eventsToCome, json);
                json.Raw(table.Wrapper is null ? "}"u8 : "}}"u8);
                events.Add(new(rowKey, json.Leave(), headers));
            }
            else if ((after ?? before) is { } row && !(isDelete && flatten.Deletes == FlatDeletes.Drop))
            {
                var needsRest = flatten.Fields.Length + flatten.Headers.Length > 0;
                var rest = needsRest ? ParseRest(change, table, operation, eventsToCome, json) : default;
                headers = [.. headers, .. flatten.Headers.Select(field => (field.Name, HeaderOf(field.In(rest))))];
                events.Add(new(rowKey, Flat(table, flatten, row, isDelete, rest, json), headers));
            }

            if (isDelete && tombstones && settings.Flatten?.Deletes is null or FlatDeletes.RewriteWithTombstone)
                events.Add(new(rowKey, null, headers));
        }
    }

    private static byte[]? Flat(DebeziumTable table, Flattening flatten, Row row, bool isDelete, JsonElement rest, ConnectJson json)
    {
        if (isDelete && !flatten.Rewrites)
            return flatten.Deletes == FlatDeletes.Tombstone ? Wrap(table.NullWrapper, [.. "null"u8]) : null;
        json.Raw(table.Wrapper);
        table.WriteOpenRow(row, json);
        var added = flatten.Fields.Select(field => (field.Name, Json: field.In(rest).GetRawText()));
        if (flatten.Rewrites)
            added = added.Prepend(("__deleted", isDelete ? "\"true\"" : "\"false\""));
        foreach (var (index, (name, value)) in added.Index())
        {
            json.Raw(index > 0 || table.HasFields ? ","u8 : default);
            json.String(name).Raw(":"u8).Raw(value);
        }

        return Close(table.Wrapper, json);
    }

    /// <summary>
    /// Writes the members of an envelope that follow the rows. The envelope's own times say when the change was processed.
    /// </summary>
    private ConnectJson WriteRest(Change change, DebeziumTable table, ReadOnlySpan<byte> operation, int eventsToCome, ConnectJson json)
    {
        var now = DebeziumBlocks.Nanoseconds(DateTime.UtcNow);
        return _blocks.Write(change, table.Names, eventsToCome, json)
            .Raw(",\"op\":\""u8).Raw(operation)
            .Raw("\",\"ts_ms\":"u8).Number(now / 1_000_000)
            .Raw(",\"ts_us\":"u8).Number(now / 1000)
            .Raw(",\"ts_ns\":"u8).Number(now);
    }

    /// <summary>Returns the same members as an object, from which a flattened record takes its added fields and headers.</summary>
    private JsonElement ParseRest(Change change, DebeziumTable table, ReadOnlySpan<byte> operation, int eventsToCome, ConnectJson json)
    {
        json.Raw("{"u8);
        WriteRest(change, table, operation, eventsToCome, json);
        json.Raw("}"u8);
        return JsonElement.Parse(json.Take());
    }

    private DebeziumEvent Message(Change change, ConnectJson json)
    {
        json.Raw(_messageKey).Raw("{\"prefix\":"u8).String(change.MessagePrefix);
        var key = Close(_messageKey, json);

        json.Raw(_message)
            .Raw("{\"op\":\"m\",\"ts_ms\":"u8).Number(DateTimeOffset.UtcNow.ToUnixTimeMilliseconds())
            .Raw(","u8);
        _blocks.Write(change, ",\"schema\":\"\",\"table\":\"\""u8, 0, json);
        json.Raw(",\"message\":{\"prefix\":"u8).String(change.MessagePrefix);
        json.Raw(",\"content\":"u8);
        _content.Write(change.MessageContent, json);
        json.Raw("}"u8);
        return new(key, Close(_message, json), []);
    }

    private static string DataCollectionsOf(Change change)
    {
        var collections = change.TransactionCount!.ByTable.Select(table =>
        {
            var name = table.Key.Length > 0 ? table.Key : "LOGICAL_DECODING_MESSAGE";
            return $"{{\"data_collection\":{ConnectJson.Quote(name)},\"event_count\":{table.Value}}}";
        });
        return $"[{string.Join(',', collections)}]";
    }

    private DebeziumEvent Boundary(Change change, bool isEnd, ConnectJson json)
    {
        var transaction = change.Transaction!.Value;
        var reached = isEnd ? transaction.EndLsn : change.Lsn;
        json.Raw(_boundaryKey).Raw("{"u8);
        DebeziumBlocks.WriteId(transaction, reached, json);
        var key = Close(_boundaryKey, json);

        json.Raw(_boundary).Raw(isEnd ? "{\"status\":\"END\","u8 : "{\"status\":\"BEGIN\","u8);
        DebeziumBlocks.WriteId(transaction, reached, json);
        var tables = isEnd ? DataCollectionsOf(change) : "null";
        json.Raw(",\"event_count\":"u8).Number(isEnd ? change.TransactionCount!.Total : null)
            .Raw(",\"data_collections\":"u8).Raw(tables)
            .Raw(",\"ts_ms\":"u8).Number(DebeziumBlocks.Nanoseconds(transaction.CommittedAt) / 1_000_000);
        return new(key, Close(_boundary, json), []);
    }
}
