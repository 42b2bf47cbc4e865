using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Chooses the field that takes every value of a column's type. Left to itself, the server would guess from the first
/// value: 10 as an integer, which then cuts 7.5 to 7, or a text as a date, which then refuses other texts.
/// </summary>
internal static class FieldTypes
{
    // The server gives each string field that it guesses this subfield, so queries commonly name it.
    private const string Subfield = """ "fields":{"keyword":{"type":"keyword","ignore_above":256}} """;

    public static FieldKind KindOf(DataType type) => type switch
    {
        { Members: not null } => FieldKind.Member,
        { Element: { } element } => KindOf(element),
        { Labels: not null } => FieldKind.Keyword,
        { IsComposite: true } => FieldKind.Free,
        _ => KindOf(type.Name),
    };

    public static JsonObject Of(FieldKind kind) => JsonNode.Parse(JsonOf(kind))!.AsObject();

    /// <summary>Whether a field would refuse some values of a column, or answer queries about them wrongly.</summary>
    public static bool CannotHold(JsonObject field, DataType type)
    {
        var mapped = field.FieldType();
        if (field.Text("enabled") == "false")
            return false;

        var isWhole = mapped is "long" or "integer" or "short" or "byte" or "unsigned_long";
        var isNumber = isWhole || mapped is "double" or "float" or "half_float" or "scaled_float";
        var isDate = mapped is "date" or "date_nanos";
        var isFlag = mapped == "boolean";
        var isObject = field.IsObjectField();

        // Any other field for strings was someone's choice, as a keyword for a numeric id often is.
        var isForStrings = IsGuessedText(field) || JsonNode.DeepEquals(field, Of(FieldKind.Keyword));
        return KindOf(type) switch
        {
            FieldKind.Text or FieldKind.Keyword => isNumber || isDate || isFlag || isObject,
            FieldKind.Boolean => isNumber || isDate || isObject,
            FieldKind.Integer => isForStrings || isFlag || isObject || IsTooNarrow(mapped, (type.Element ?? type).Name),
            FieldKind.Decimal => isForStrings || isFlag || isObject || isDate || (isWhole && !HasNoFraction(type)),
            FieldKind.Date => isForStrings || isFlag || isObject || isNumber,
            FieldKind.Vector => isWhole || isDate || isFlag || isObject,
            FieldKind.Member => isNumber || isDate || isFlag || mapped is "text" or "keyword",
            _ => false,
        };
    }

    /// <summary>
    /// Whether a field suits only some uses of a column: one that is not indexed, or one for plain values under a JSON column.
    /// That may be meant, or be left from the column's earlier type.
    /// </summary>
    public static bool IsDoubtful(JsonObject field, DataType type) => KindOf(type) == FieldKind.Free
        ? field.FieldType() is "text" or "keyword" or "long" or "float" or "double" or "date" or "boolean"
        : field.Text("enabled") == "false";

    /// <summary>Whether a field is just what the server makes of a string.</summary>
    public static bool IsGuessedText(JsonObject field) => JsonNode.DeepEquals(field, Of(FieldKind.Text));

    private static FieldKind KindOf(string type) => type switch
    {
        "bool" => FieldKind.Boolean,
        "int2" or "int4" or "int8" or "int2vector" => FieldKind.Integer,
        "numeric" or "float4" or "float8" => FieldKind.Decimal,
        "date" or "timestamp" or "timestamptz" => FieldKind.Date,
        "uuid" or "time" or "timetz" or "interval" or "inet" or "cidr" or "macaddr" or "macaddr8" or "bit" or "varbit" => FieldKind.Keyword,
        "vector" or "halfvec" => FieldKind.Vector,

        // A geometry is text in a row, and an object in a joined document.
        "json" or "jsonb" or "hstore" or "geometry" or "geography" => FieldKind.Free,
        _ => FieldKind.Text,
    };

    private static string JsonOf(FieldKind kind) => kind switch
    {
        // A term may have 32,766 bytes, and a character up to four.
        FieldKind.Keyword => $$"""{"type":"keyword","ignore_above":8191,{{Subfield}}}""",
        FieldKind.Boolean => """{"type":"boolean"}""",
        FieldKind.Integer => """{"type":"long"}""",

        // NaN, the infinities and dates outside the years 1 to 9999 stay in the document, and are not indexed.
        FieldKind.Decimal => """{"type":"double","ignore_malformed":true}""",
        FieldKind.Date => """{"type":"date","ignore_malformed":true}""",

        // Each server has a vector type of its own, which needs choices that only the user can make.
        FieldKind.Vector => """{"type":"float","index":false,"doc_values":false}""",
        FieldKind.Free => """{"type":"object","enabled":false}""",
        FieldKind.Member => """{"type":"object"}""",
        _ => $$"""{"type":"text",{{Subfield}}}""",
    };

    private static bool IsTooNarrow(string mapped, string type) => mapped switch
    {
        "integer" => type == "int8",
        "short" => type is "int4" or "int8",
        _ => mapped == "byte",
    };

    /// <summary>
    /// Whether a type is a numeric with the scale 0 that fits a long. Less 4, the modifier has the precision in its upper
    /// half and the scale in its lower half.
    /// </summary>
    private static bool HasNoFraction(DataType type)
    {
        var modifier = type.Modifier - 4;
        return modifier >= 0 && (modifier & 0xFFFF) == 0 && modifier >> 16 <= 18;
    }
}
