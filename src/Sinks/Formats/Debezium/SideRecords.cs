using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Makes Debezium's records that are not about a row: logical messages, heartbeats and the boundaries of transactions.</summary>
internal sealed class SideRecords(DebeziumSettings settings, DebeziumTopics topics, DebeziumBlocks blocks)
{
    private readonly ConnectType _content = ConnectType.Binary(settings);
    private readonly ConnectSchema _message = DebeziumSchemas.Message(ConnectType.Binary(settings).Schema);

    public ConnectRecord Message(Change change)
    {
        var json = Scratch.Json
            .Raw("{\"op\":\"m\",\"ts_ms\":"u8).Number(DateTimeOffset.UtcNow.ToUnixTimeMilliseconds())
            .Raw(","u8);
        blocks.Write(change, SourceNames.None, eventsToCome: 0, json);
        json.Raw(",\"message\":{\"prefix\":"u8).String(change.MessagePrefix);
        json.Raw(",\"content\":"u8);
        _content.Write(change.MessageContent, json);
        var value = new ConnectValue(_message, json.Raw("}}"u8).Take());
        return new ConnectRecord(topics.Of(null), KeyOf(DebeziumSchemas.MessageKey, change.MessagePrefix!), value);
    }

    public ConnectRecord Heartbeat()
    {
        var time = ConnectValue.Of(DebeziumSchemas.Long, DateTimeOffset.UtcNow.ToUnixTimeMilliseconds());
        var value = new ConnectValue(DebeziumSchemas.Heartbeat, [time]);
        return new ConnectRecord(topics.Heartbeats, KeyOf(DebeziumSchemas.HeartbeatKey, settings.Prefix), value);
    }

    public ConnectRecord Boundary(Change change, bool isEnd)
    {
        var transaction = change.Transaction!.Value;
        var reached = isEnd ? transaction.EndLsn : change.Lsn;
        var json = Scratch.Json.Raw(isEnd ? "{\"status\":\"END\","u8 : "{\"status\":\"BEGIN\","u8);
        DebeziumBlocks.WriteId(transaction, reached, json)
            .Raw(",\"event_count\":"u8).Number(isEnd ? change.TransactionCount!.Total : null)
            .Raw(",\"data_collections\":"u8).Raw(isEnd ? DataCollectionsOf(change) : "null")
            .Raw(",\"ts_ms\":"u8).Number(DebeziumBlocks.Nanoseconds(transaction.CommittedAt) / 1_000_000);
        var value = new ConnectValue(DebeziumSchemas.Boundary, json.Raw("}"u8).Take());
        return new ConnectRecord(topics.Transactions, KeyOf(DebeziumSchemas.BoundaryKey, $"{transaction.Xid}:{reached.Value}"), value);
    }

    private static ConnectValue KeyOf(ConnectSchema schema, string text) => new(schema, [ConnectValue.Of(schema.Fields![0].Schema, text)]);

    private static string DataCollectionsOf(Change change)
    {
        var collections = change.TransactionCount!.ByTable.Select(table =>
        {
            var name = table.Key.Length > 0 ? table.Key : "LOGICAL_DECODING_MESSAGE";
            return $"{{\"data_collection\":{ConnectJson.Quote(name)},\"event_count\":{table.Value}}}";
        });
        return $"[{string.Join(',', collections)}]";
    }
}
