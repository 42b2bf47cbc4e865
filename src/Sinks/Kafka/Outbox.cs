namespace CdcService.Sinks;

/// <summary>How an outbox record's key or value is written.</summary>
public enum OutboxEncoding
{
    /// <summary>Byte for byte, as Connect's string and byte converters do.</summary>
    Raw,

    /// <summary>As Connect's JSON converter does without schemas.</summary>
    Json,

    /// <summary>The same with schemas.</summary>
    JsonSchema,
}

/// <summary>
/// Describes an application's own events, which are rows of an outbox table or logical messages in JSON. The defaults are those of
/// Debezium's router.
/// </summary>
public sealed class Outbox
{
    /// <summary>Patterns of the outbox tables. The default is <c>*.outbox</c> and <c>*.outboxevent</c>, or none with a prefix.</summary>
    public IReadOnlyList<string> Tables { get => field ?? (MessagePrefix is null ? ["*.outbox", "*.outboxevent"] : []); set; }

    /// <summary>Logical messages with this prefix are outbox events.</summary>
    public string? MessagePrefix { get; set; }

    /// <summary>An event's topic, in which <c>{route}</c> is replaced.</summary>
    public string Topic { get; set; } = "outbox.event.{route}";

    /// <summary>The field that fills <c>{route}</c>.</summary>
    public string RouteBy { get; set; } = "aggregatetype";

    /// <summary>The field that is the record's key.</summary>
    public string Key { get; set; } = "aggregateid";

    /// <summary>The field that is the header <c>id</c>.</summary>
    public string Id { get; set; } = "id";

    /// <summary>The field that is the record's value.</summary>
    public string Payload { get; set; } = "payload";

    /// <summary>More fields, by the name of their header.</summary>
    public IDictionary<string, string> Headers { get; } = new Dictionary<string, string>();

    /// <summary>Whether a blank payload makes a tombstone.</summary>
    public bool TombstoneOnEmptyPayload { get; set; }

    /// <summary>How the key is written.</summary>
    public OutboxEncoding KeyEncoding { get; set; }

    /// <summary>How the value is written.</summary>
    public OutboxEncoding PayloadEncoding { get; set; }
}
