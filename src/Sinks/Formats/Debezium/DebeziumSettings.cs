using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

internal enum DecimalMode
{
    Precise,
    Double,
    String,

    /// <summary>Precise, with the JSON converter's <c>decimal.format=NUMERIC</c>.</summary>
    Number,
}

internal enum TimeMode
{
    Adaptive,
    AdaptiveTimeMicroseconds,
    Connect,
    IsoString,
    Microseconds,
    Nanoseconds,
}

internal enum BinaryMode
{
    Bytes,
    Base64,
    Base64UrlSafe,
    Hex,
}

internal enum FlatDeletes
{
    /// <summary>A record without a value.</summary>
    DeleteToTombstone,

    /// <summary>Debezium keeps the value's schema here, so the JSON converter writes a JSON null.</summary>
    Tombstone,
    Drop,
    Rewrite,
    RewriteWithTombstone,
}

/// <summary>The settings of Debezium's connector and Connect's JSON converter that shape a record. The defaults are theirs.</summary>
internal sealed record DebeziumSettings(string Prefix, string Database)
{
    public bool Schemas { get; init; } = true;

    public bool KeySchemas { get; init; } = true;

    public DecimalMode Decimals { get; init; }

    public TimeMode Times { get; init; }

    public BinaryMode Binary { get; init; }

    public bool IntervalsAsStrings { get; init; }

    public bool HstoreAsMap { get; init; }

    public int MoneyDigits { get; init; } = 2;

    public bool UnknownTypes { get; init; }

    public bool ReplaceNullWithDefault { get; init; } = true;

    public bool ContextHeaders { get; init; } = true;

    public string Placeholder { get; init; } = "__debezium_unavailable_value";

    /// <summary>Returns the key columns that are configured for a table, or null to use the table's own key.</summary>
    public Func<Table, IReadOnlyList<string>?> KeyColumns { get; init; } = _ => null;

    public Flattening? Flatten { get; init; }
}

/// <summary>The settings of <c>ExtractNewRecordState</c>.</summary>
internal sealed record Flattening(FlatDeletes Deletes, AddedField[] Fields, AddedField[] Headers)
{
    public bool Rewrites => Deletes is FlatDeletes.Rewrite or FlatDeletes.RewriteWithTombstone;
}
