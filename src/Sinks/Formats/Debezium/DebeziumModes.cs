namespace CdcService.Sinks;

#pragma warning disable CA1720 // The members have the names of Debezium's modes.

/// <summary>Debezium's <c>decimal.handling.mode</c>.</summary>
public enum DecimalMode
{
    /// <summary>The unscaled value, as bytes.</summary>
    Precise,

    /// <summary>A floating-point number, which may be rounded.</summary>
    Double,

    /// <summary>A text.</summary>
    String,

    /// <summary>Precise, with the JSON converter's <c>decimal.format=NUMERIC</c>.</summary>
    Number,
}

/// <summary>Debezium's <c>time.precision.mode</c>.</summary>
public enum TimeMode
{
    /// <summary>A number in the unit that the column's precision needs.</summary>
    Adaptive,

    /// <summary>The same, with times of day always in microseconds.</summary>
    AdaptiveTimeMicroseconds,

    /// <summary>Connect's own types, which have milliseconds.</summary>
    Connect,

    /// <summary>A text in ISO 8601.</summary>
    IsoString,

    /// <summary>A number of microseconds.</summary>
    Microseconds,

    /// <summary>A number of nanoseconds.</summary>
    Nanoseconds,

    /// <summary>A struct of the year, the month and so on.</summary>
    Structured,
}

/// <summary>Debezium's <c>binary.handling.mode</c>.</summary>
public enum BinaryMode
{
    /// <summary>Bytes, which JSON has as base64.</summary>
    Bytes,

    /// <summary>A text in base64.</summary>
    Base64,

    /// <summary>A text in base64's alphabet for URLs.</summary>
    Base64UrlSafe,

    /// <summary>A text in hex.</summary>
    Hex,
}

/// <summary><c>delete.tombstone.handling.mode</c> of <c>ExtractNewRecordState</c>.</summary>
public enum FlatDeletes
{
    /// <summary>A delete becomes a record without a value.</summary>
    DeleteToTombstone,

    /// <summary>Debezium keeps the value's schema here, so the JSON converter writes a JSON null.</summary>
    Tombstone,

    /// <summary>A delete makes no record.</summary>
    Drop,

    /// <summary>A delete becomes the old row, with <c>__deleted</c>.</summary>
    Rewrite,

    /// <summary>The same, and then a tombstone.</summary>
    RewriteWithTombstone,
}

/// <summary>Debezium's <c>schema.name.adjustment.mode</c> and <c>field.name.adjustment.mode</c>.</summary>
public enum NameMode
{
    /// <summary>Names stay as they are.</summary>
    None,

    /// <summary>What Avro does not allow becomes an underscore.</summary>
    Avro,

    /// <summary>It becomes <c>_u</c> and its code.</summary>
    AvroUnicode,
}

/// <summary>Connect's <c>key.converter</c> or <c>value.converter</c>, where no schema registry is used.</summary>
public enum ConverterKind
{
    /// <summary><c>JsonConverter</c>.</summary>
    Json,

    /// <summary><c>StringConverter</c>.</summary>
    String,

    /// <summary><c>ByteArrayConverter</c>.</summary>
    Bytes,

    /// <summary>Debezium's <c>CloudEventsConverter</c>, with JSON. It is only for values.</summary>
    CloudEvents,
}
