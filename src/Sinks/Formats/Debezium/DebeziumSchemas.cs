using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The schemas that do not depend on a table.</summary>
internal static class DebeziumSchemas
{
    public static readonly ConnectSchema Text = new("string"), Long = new("int64");

    public static readonly ConnectSchema OptionalText = Text.OrNull, OptionalLong = Long.OrNull;

    public static readonly ConnectSchema Snapshot = ConnectSchema.EnumOf(
        ["true", "first", "first_in_data_collection", "last_in_data_collection", "last", "false", "incremental"]) with
    {
        Optional = true,
        Default = "\"false\"",
    };

    private static readonly ConnectSchema Collection = ConnectSchema.Struct(
        "event.collection", 1,
        ("data_collection", Text), ("event_count", Long));

    public static readonly ConnectSchema Source = ConnectSchema.Struct(
        "io.debezium.connector.postgresql.Source", 1,
        ("version", Text), ("connector", Text), ("name", Text), ("ts_ms", Long),
        ("snapshot", Snapshot),
        ("db", Text), ("sequence", Text.OrNull), ("ts_us", Long.OrNull), ("ts_ns", Long.OrNull), ("schema", Text), ("table", Text),
        ("txId", Long.OrNull), ("lsn", Long.OrNull), ("xmin", Long.OrNull), ("origin", Text.OrNull), ("origin_lsn", Long.OrNull));

    public static readonly ConnectSchema Transaction = ConnectSchema.Struct(
        "event.block", 1,
        ("id", Text), ("total_order", Long), ("data_collection_order", Long)).OrNull;

    /// <summary>The last fields of an envelope.</summary>
    public static readonly (string Name, ConnectSchema Schema)[] Tail =
        [("op", Text), ("ts_ms", Long.OrNull), ("ts_us", Long.OrNull), ("ts_ns", Long.OrNull)];

    public static readonly ConnectSchema MessageKey = ConnectSchema.Struct(
        "io.debezium.connector.postgresql.MessageKey", 1,
        ("prefix", Text.OrNull));

    public static readonly ConnectSchema BoundaryKey = ConnectSchema.Struct(
        "io.debezium.connector.common.TransactionMetadataKey", 1,
        ("id", Text));

    public static readonly ConnectSchema Boundary = ConnectSchema.Struct(
        "io.debezium.connector.common.TransactionMetadataValue", 1,
        ("status", Text), ("id", Text), ("event_count", Long.OrNull),
        ("data_collections", ConnectSchema.ArrayOf(Collection.OrNull).OrNull),
        ("ts_ms", Long));

    public static readonly ConnectSchema HeartbeatKey = ConnectSchema.Struct(
        "io.debezium.connector.common.ServerNameKey", 1,
        ("serverName", Text));

    public static readonly ConnectSchema Heartbeat = ConnectSchema.Struct(
        "io.debezium.connector.common.Heartbeat", 1,
        ("ts_ms", Long));

    public static ConnectSchema Envelope(string name, ConnectSchema row) => ConnectSchema.Struct(
        name, 2,
        [("before", row), ("after", row), ("source", Source), ("transaction", Transaction), .. Tail]);

    public static ConnectSchema Message(ConnectSchema content)
    {
        var message = ConnectSchema.Struct(
            "io.debezium.connector.postgresql.Message", 1,
            ("prefix", Text.OrNull), ("content", content.OrNull));
        return ConnectSchema.Struct(
            "io.debezium.connector.postgresql.MessageValue", 1,
            ("op", Text), ("ts_ms", Long.OrNull), ("source", Source), ("transaction", Transaction), ("message", message));
    }
}
