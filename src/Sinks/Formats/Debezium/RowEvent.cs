using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One envelope of a table's change. An update that changes the key makes two.</summary>
/// <param name="Change">The change.</param>
/// <param name="Table">Its table's fields.</param>
/// <param name="Code">The envelope's <c>op</c>.</param>
/// <param name="Before">The old row.</param>
/// <param name="After">The new row.</param>
internal readonly record struct RowEvent(Change Change, DebeziumTable Table, char Code, Row? Before, Row? After)
{
    /// <summary>For half of a change of key, the header that has the other half's key.</summary>
    public (string Name, ConnectValue Value)? OtherKey { get; init; }

    /// <summary>The row that the key comes from. Null if the record has no key.</summary>
    public Row? KeyRow => Table.Key is null ? null : After ?? Before;

    private int EventsToCome => Code == 'd' && OtherKey is not null ? 1 : 0;

    /// <summary>The envelope's own times say when the change was processed.</summary>
    public ConnectJson Write(DebeziumBlocks blocks, ConnectJson json)
    {
        var now = DebeziumBlocks.Nanoseconds(DateTime.UtcNow);
        Table.Row.Write(Before, json.Raw("{\"before\":"u8));
        Table.Row.Write(After, json.Raw(",\"after\":"u8));
        return blocks.Write(Change, Table.Names, EventsToCome, json.Raw(","u8))
            .Raw(",\"op\":\""u8).Raw([(byte)Code])
            .Raw("\",\"ts_ms\":"u8).Number(now / 1_000_000)
            .Raw(",\"ts_us\":"u8).Number(now / 1000)
            .Raw(",\"ts_ns\":"u8).Number(now)
            .Raw("}"u8);
    }

    public AvroWriter Write(DebeziumBlocks blocks, AvroWriter avro)
    {
        var now = DebeziumBlocks.Nanoseconds(DateTime.UtcNow);
        Table.Row.Write(Before, avro);
        Table.Row.Write(After, avro);
        blocks.Write(Change, Table.Names, EventsToCome, avro).Counted([(byte)Code]);
        return avro.For(DebeziumSchemas.OptionalLong).Number(now / 1_000_000).Number(now / 1000).Number(now);
    }
}
