using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks;

/// <summary>
/// One of Debezium's settings that change how a column is written in a record's value. Give it <see cref="Columns"/> or
/// <see cref="Types"/>, and one thing to do. A record's key is never changed.
/// </summary>
public sealed class ColumnMapper
{
    private const string SourcePrefix = "__debezium.source.column.";

    private Func<string, bool> _matchesColumn = _ => false;
    private Func<string, bool> _matchesType = _ => false;

    /// <summary>Regular expressions for a whole <c>schema.table.column</c>, in any case.</summary>
    /// <exception cref="CdcException">One is malformed.</exception>
    public IReadOnlyList<string> Columns
    {
        get;
        init
        {
            _matchesColumn = JavaPattern.AnyOf(value);
            field = value;
        }
    } = [];

    /// <summary>Regular expressions for a whole <c>schema.table.type</c>, in any case.</summary>
    /// <exception cref="CdcException">One is malformed.</exception>
    public IReadOnlyList<string> Types
    {
        get;
        init
        {
            _matchesType = JavaPattern.AnyOf(value);
            field = value;
        }
    } = [];

    /// <summary><c>column.truncate.to.N.chars</c>: the most characters or bytes that are kept.</summary>
    public int? Truncate { get; init; }

    /// <summary><c>column.mask.with.N.chars</c>: how many asterisks replace a text.</summary>
    public int? Mask { get; init; }

    /// <summary><c>column.mask.hash</c>: the algorithm, by its name in Java, such as <c>SHA-256</c>.</summary>
    public string? Hash { get; init; }

    /// <summary>What is hashed ahead of the text.</summary>
    public string Salt { get; init; } = "";

    /// <summary>1 hashes the text as Java serializes it, and 2 hashes its UTF-8.</summary>
    public int HashVersion { get; init; } = 1;

    /// <summary><c>propagate.source.type</c>: whether the schema names the column's type, length and scale.</summary>
    public bool SourceType { get; init; }

    internal bool Matches(Table table, Column column) =>
        _matchesColumn($"{table}.{column.Name}") || _matchesType($"{table}.{column.DataType.Domain ?? column.DataType.Name}");

    /// <exception cref="CdcException">It has no columns, or not exactly one thing to do.</exception>
    internal void Validate()
    {
        bool[] actions = [Truncate >= 0, Mask >= 0, Hash is not null, SourceType];
        if (Columns.Count + Types.Count == 0 || actions.Count(isSet => isSet) != 1)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, "A column mapper needs columns or types, and one of truncate, mask, hash and sourceType.");
        }

        if (Hash is not null)
            JavaDigest.Require(Hash);
    }

    internal ConnectSchema Describe(string column, DataType type, ConnectSchema schema)
    {
        var (length, scale) = JdbcType.SizeOf(type);
        if (Truncate is { } most)
            return length > most ? schema.WithParameters(("truncateLength", $"{most}")) : schema;
        if (!SourceType)
            return schema.WithParameters(("masked", "true"));
        return schema.WithParameters(
            (SourcePrefix + "type", (type.Domain ?? type.Name).ToUpperInvariant()),
            (SourcePrefix + "length", $"{length}"),
            (SourcePrefix + "scale", $"{scale}"),
            (SourcePrefix + "name", column));
    }

    /// <summary>Null if the values stay as they are. As in Debezium, only the types that JDBC calls text are masked or hashed.</summary>
    internal Func<ConnectValue, ConnectValue>? MappingOf(DataType type)
    {
        var length = JdbcType.SizeOf(type).Length;
        if (Truncate is { } most)
            return length > most ? value => Truncated(value, most) : null;
        if (SourceType || !JdbcType.IsText(type))
            return null;
        if (Mask is { } stars)
            return value => ConnectValue.Of(value.Schema, new string('*', stars));
        return value => value.IsNull
            ? value
            : Truncated(ConnectValue.Of(value.Schema, JavaDigest.Of(Hash!, Salt, value.Text, isSerialized: HashVersion == 1)), length);
    }

    private static ConnectValue Truncated(ConnectValue value, int most) => value switch
    {
        { IsNull: true } => value,
        { Schema.Type: "string", Text: var text } when text.Length > most => ConnectValue.Of(value.Schema, text[..most]),
        { Schema: { Type: "bytes", Name: null }, Bytes: var bytes } when bytes.Length > most =>
            ConnectValue.Of(value.Schema, json => json.Bytes(bytes.AsSpan(0, most))),
        _ => value,
    };
}
