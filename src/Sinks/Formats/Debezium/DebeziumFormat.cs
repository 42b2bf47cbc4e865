using System.Buffers;
using System.Runtime.CompilerServices;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One record as Debezium would write it.</summary>
/// <param name="Key">Null when there is none.</param>
/// <param name="Value">The default for a tombstone.</param>
/// <param name="Headers">Those that say something of this record.</param>
internal readonly record struct DebeziumEvent(byte[]? Key, ReadOnlyMemory<byte> Value, (string Name, byte[]? Value)[] Headers);

/// <summary>
/// Debezium's events for PostgreSQL, as Kafka Connect's JSON converter writes them. A change may make none or several.
/// Transaction metadata is written for changes that have a <see cref="Change.TransactionCount"/>.
/// </summary>
internal sealed class DebeziumFormat(DebeziumSettings settings) : ChangeFormat
{
    [ThreadStatic]
    private static ConnectJson? _scratch;

    private readonly ConditionalWeakTable<Table, DebeziumTable> _tables = [];
    private readonly DebeziumBlocks _blocks = new(settings);
    private readonly ConnectType _content = ConnectType.Binary(settings);
    private readonly byte[]? _message = DebeziumSchemas.Message(ConnectType.Binary(settings).Schema).Wrapper(settings.Schemas), _messageKey = DebeziumSchemas.MessageKey.Wrapper(settings.KeySchemas);
    private readonly byte[]? _boundary = DebeziumSchemas.Boundary.Wrapper(settings.Schemas), _boundaryKey = DebeziumSchemas.BoundaryKey.Wrapper(settings.KeySchemas);

    public DebeziumSettings Settings => settings;

    private static ConnectJson Scratch => (_scratch ??= new ConnectJson()).Clear();

    /// <summary>What a topic's name cannot have becomes an underscore.</summary>
    public static string TopicPart(string name) => string.Concat(name.Select(c => char.IsAsciiLetterOrDigit(c) || c is '.' or '-' ? c : '_'));

    /// <summary>Writes the events' values. Keys, headers and tombstones are Kafka's alone.</summary>
    public override void Write(Change change, IBufferWriter<byte> output)
    {
        var events = new List<DebeziumEvent>();
        AddEvents(change, tombstones: false, events);
        foreach (var (index, value) in events.Prepend(BeginOf(change) ?? default).Append(EndOf(change) ?? default).Select(each => each.Value).Where(value => !value.IsEmpty).Index())
        {
            output.Write(index > 0 ? "\n"u8 : default);
            output.Write(value.Span);
        }
    }

    public void AddEvents(Change change, bool tombstones, List<DebeziumEvent> events)
    {
        var json = Scratch;
        if (change.Table is { } table)
            AddRowEvents(change, _tables.GetOrAdd(table, static (table, settings) => new DebeziumTable(table, settings), settings), tombstones, events, json);
        else
            events.Add(Message(change, json));
    }

    /// <summary>The event that begins a transaction, if the change is its first. It has a topic of its own.</summary>
    public DebeziumEvent? BeginOf(Change change) => change is { StartsTransaction: true, TransactionCount: not null } ? Boundary(change, isEnd: false, Scratch) : null;

    public DebeziumEvent? EndOf(Change change) => change is { EndsTransaction: true, TransactionCount: not null } ? Boundary(change, isEnd: true, Scratch) : null;

    private static byte[]? Wrap(byte[]? wrapper, byte[]? payload) => wrapper is null || payload is null ? payload : [.. wrapper, .. payload, (byte)'}'];

    private static byte[] Close(byte[]? wrapper, ConnectJson json) => json.Raw(wrapper is null ? "}"u8 : "}}"u8).Take();

    private void AddRowEvents(Change change, DebeziumTable table, bool tombstones, List<DebeziumEvent> events, ConnectJson json)
    {
        var (key, oldKey) = (table.KeyOf(change.After, json), table.KeyOf(change.Before, json));
        if (change.Operation == Operation.Update && oldKey is not null && !oldKey.AsSpan().SequenceEqual(key))
        {
            Add("d"u8, oldKey, change.Before, null, [("__debezium.newkey", key)], eventsToCome: 1);
            Add("c"u8, key, null, change.After, [("__debezium.oldkey", oldKey)]);
        }
        else
        {
            var operation = change.Operation switch { Operation.Insert => "c"u8, Operation.Update => "u"u8, Operation.Delete => "d"u8, Operation.Read => "r"u8, _ => "t"u8 };
            Add(operation, key ?? oldKey, change.Before, change.After, []);
        }

        void Add(ReadOnlySpan<byte> operation, byte[]? rowKey, Row? before, Row? after, (string, byte[]?)[] headers, int eventsToCome = 0)
        {
            var isDelete = operation[0] == 'd';
            rowKey = Wrap(table.KeyWrapper, rowKey);
            if (settings.Flatten is not { } flatten)
            {
                table.WriteRow(after, table.WriteRow(before, json.Raw(table.Wrapper).Raw("{\"before\":"u8)).Raw(",\"after\":"u8)).Raw(","u8);
                events.Add(new(rowKey, WriteRest(change, table, operation, eventsToCome, json).Raw(table.Wrapper is null ? "}"u8 : "}}"u8).Leave(), headers));
            }
            else if ((after ?? before) is { } row && !(isDelete && flatten.Deletes == FlatDeletes.Drop))
            {
                var rest = flatten.Fields.Length + flatten.Headers.Length == 0 ? default : JsonElement.Parse(WriteRest(change, table, operation, eventsToCome, json.Raw("{"u8)).Raw("}"u8).Take());
                headers = [.. headers, .. flatten.Headers.Select(field => (field.Name, field.In(rest) is { ValueKind: not JsonValueKind.Null } value ? Encoding.UTF8.GetBytes(JsonValues.TextOf(value)) : null))];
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
        table.WriteOpenRow(row, json.Raw(table.Wrapper));
        var added = flatten.Fields.Select(field => (field.Name, Json: field.In(rest).GetRawText()));
        foreach (var (index, (name, value)) in (flatten.Rewrites ? added.Prepend(("__deleted", isDelete ? "\"true\"" : "\"false\"")) : added).Index())
            json.Raw(index > 0 || table.HasFields ? ","u8 : default).String(name).Raw(":"u8).Raw(value);
        return Close(table.Wrapper, json);
    }

    /// <summary>An envelope's members after the rows. Its own times are those of processing.</summary>
    private ConnectJson WriteRest(Change change, DebeziumTable table, ReadOnlySpan<byte> operation, int eventsToCome, ConnectJson json)
    {
        var now = DebeziumBlocks.Nanoseconds(DateTime.UtcNow);
        return _blocks.Write(change, table.Names, eventsToCome, json)
            .Raw(",\"op\":\""u8).Raw(operation).Raw("\",\"ts_ms\":"u8).Number(now / 1_000_000).Raw(",\"ts_us\":"u8).Number(now / 1000).Raw(",\"ts_ns\":"u8).Number(now);
    }

    private DebeziumEvent Message(Change change, ConnectJson json)
    {
        var key = Close(_messageKey, json.Raw(_messageKey).Raw("{\"prefix\":"u8).String(change.MessagePrefix));
        json.Raw(_message).Raw("{\"op\":\"m\",\"ts_ms\":"u8).Number(DateTimeOffset.UtcNow.ToUnixTimeMilliseconds()).Raw(","u8);
        _blocks.Write(change, ",\"schema\":\"\",\"table\":\"\""u8, 0, json).Raw(",\"message\":{\"prefix\":"u8).String(change.MessagePrefix).Raw(",\"content\":"u8);
        _content.Write(change.MessageContent, json);
        return new(key, Close(_message, json.Raw("}"u8)), []);
    }

    private DebeziumEvent Boundary(Change change, bool isEnd, ConnectJson json)
    {
        var transaction = change.Transaction!.Value;
        var reached = isEnd ? transaction.EndLsn : change.Lsn;
        var key = Close(_boundaryKey, DebeziumBlocks.WriteId(transaction, reached, json.Raw(_boundaryKey).Raw("{"u8)));
        DebeziumBlocks.WriteId(transaction, reached, json.Raw(_boundary).Raw(isEnd ? "{\"status\":\"END\","u8 : "{\"status\":\"BEGIN\","u8));
        var tables = !isEnd ? "null" : $"[{string.Join(',', change.TransactionCount!.ByTable.Select(
            table => $"{{\"data_collection\":{ConnectJson.Quote(table.Key.Length > 0 ? table.Key : "LOGICAL_DECODING_MESSAGE")},\"event_count\":{table.Value}}}"))}]";
        json.Raw(",\"event_count\":"u8).Number(isEnd ? change.TransactionCount!.Total : null).Raw(",\"data_collections\":"u8).Raw(tables)
            .Raw(",\"ts_ms\":"u8).Number(DebeziumBlocks.Nanoseconds(transaction.CommittedAt) / 1_000_000);
        return new(key, Close(_boundary, json), []);
    }
}
