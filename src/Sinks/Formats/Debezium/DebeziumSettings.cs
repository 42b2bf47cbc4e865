using CdcService.Replication;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks;

/// <summary>The settings of Debezium's connector and Connect's converters that shape a record. The defaults are theirs.</summary>
/// <param name="Prefix"><c>topic.prefix</c>.</param>
/// <param name="Database">The name of the source's database.</param>
public sealed record DebeziumSettings(string Prefix, string Database)
{
    private readonly NameFilter _columns = NameFilter.All;
    private readonly NameFilter _messages = NameFilter.All;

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

    /// <summary>Whether an array of a domain is written as one of its base type. To Debezium it is of an unknown type.</summary>
    public bool DomainArrays { get; init; } = true;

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

    /// <summary>Null keeps the envelope. Flattening comes ahead of <see cref="Transforms"/>.</summary>
    public Flattening? Flatten { get; init; }

    /// <summary>The transforms that each record goes through, in order.</summary>
    public IReadOnlyList<RecordTransform> Transforms { get; init; } = [];

    /// <summary><c>topic.delimiter</c>.</summary>
    public string Delimiter { get; init; } = ".";

    /// <summary><c>key.converter</c>.</summary>
    public ConverterKind KeyConverter { get; init; }

    /// <summary><c>value.converter</c>.</summary>
    public ConverterKind ValueConverter { get; init; }

    /// <summary>The CloudEvents converter's <c>json.schemas.enable</c>.</summary>
    public bool CloudEventsDataSchemas { get; init; } = true;

    /// <summary>The CloudEvents converter's <c>extension.attributes.enable</c>.</summary>
    public bool CloudEventsExtensions { get; init; } = true;

    /// <summary>The key converter's <c>decimal.format=NUMERIC</c>. Null follows <see cref="Decimals"/>.</summary>
    public bool? KeyDecimalsAsNumbers { get; init; }

    /// <summary><c>schema.name.adjustment.mode</c>.</summary>
    public NameMode SchemaNames { get; init; }

    /// <summary><c>field.name.adjustment.mode</c>.</summary>
    public NameMode FieldNames { get; init; }

    /// <summary><c>skip.messages.without.change</c>.</summary>
    public bool SkipUnchangedUpdates { get; init; }

    /// <summary>A column gets the first of these that matches it.</summary>
    public IReadOnlyList<ColumnMapper> ColumnMappers { get; init; } = [];

    /// <summary><c>column.include.list</c>: regular expressions for a whole <c>schema.table.column</c>. Null includes all.</summary>
    public IReadOnlyList<string>? IncludeColumns { get => _columns.Include; init => _columns = new(value, _columns.Exclude); }

    /// <summary><c>column.exclude.list</c>. A key's column stays in the record's key.</summary>
    public IReadOnlyList<string>? ExcludeColumns { get => _columns.Exclude; init => _columns = new(_columns.Include, value); }

    /// <summary><c>message.prefix.include.list</c>: regular expressions for a whole prefix. Null includes all.</summary>
    public IReadOnlyList<string>? IncludeMessages { get => _messages.Include; init => _messages = new(value, _messages.Exclude); }

    /// <summary><c>message.prefix.exclude.list</c>.</summary>
    public IReadOnlyList<string>? ExcludeMessages { get => _messages.Exclude; init => _messages = new(_messages.Include, value); }

    internal DecimalMode KeyDecimals => (Decimals, KeyDecimalsAsNumbers) switch
    {
        (DecimalMode.Precise, true) => DecimalMode.Number,
        (DecimalMode.Number, false) => DecimalMode.Precise,
        _ => Decimals,
    };

    internal bool TakesColumn(string qualifiedName) => _columns.Takes(qualifiedName);

    internal bool TakesMessage(string prefix) => _messages.Takes(prefix);
}
