using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings of Debezium's connector and Connect's JSON converter that shape a record. The defaults are theirs.</summary>
/// <param name="Prefix"><c>topic.prefix</c>.</param>
/// <param name="Database">The name of the source's database.</param>
public sealed record DebeziumSettings(string Prefix, string Database)
{
    /// <summary>Whether values have Connect's schema wrapper.</summary>
    public bool Schemas { get; init; } = true;

    /// <summary>Whether keys have it.</summary>
    public bool KeySchemas { get; init; } = true;

    /// <summary><c>decimal.handling.mode</c>.</summary>
    public DecimalMode Decimals { get; init; }

    /// <summary><c>time.precision.mode</c>.</summary>
    public TimeMode Times { get; init; }

    /// <summary><c>binary.handling.mode</c>.</summary>
    public BinaryMode Binary { get; init; }

    /// <summary><c>interval.handling.mode=string</c>.</summary>
    public bool IntervalsAsStrings { get; init; }

    /// <summary><c>hstore.handling.mode=map</c>.</summary>
    public bool HstoreAsMap { get; init; }

    /// <summary><c>money.fraction.digits</c>.</summary>
    public int MoneyDigits { get; init; } = 2;

    /// <summary><c>include.unknown.datatypes</c>.</summary>
    public bool UnknownTypes { get; init; }

    /// <summary>The converter's <c>replace.null.with.default</c>.</summary>
    public bool ReplaceNullWithDefault { get; init; } = true;

    /// <summary><c>extended.headers.enabled</c>.</summary>
    public bool ContextHeaders { get; init; } = true;

    /// <summary><c>unavailable.value.placeholder</c>.</summary>
    public string Placeholder { get; init; } = "__debezium_unavailable_value";

    /// <summary><c>provide.transaction.metadata</c>.</summary>
    public bool Transactions { get; init; }

    /// <summary>Whether truncates are written.</summary>
    public bool Truncates { get; init; }

    /// <summary><c>message.key.columns</c>: returns a table's key columns, or null to use its own key.</summary>
    public Func<Table, IReadOnlyList<string>?> KeyColumns { get; init; } = _ => null;

    /// <summary>Null keeps the envelope.</summary>
    public Flattening? Flatten { get; init; }
}
