using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One column as a field of a Connect record.</summary>
internal sealed partial class ConnectField
{
    private readonly ConnectType _type;
    private readonly byte[] _null;

    private ConnectField(Column column, int index, ConnectType type, DebeziumSettings settings)
    {
        Column = column;
        Index = index;
        _type = type;
        Schema = type.Schema with
        {
            Optional = type.Schema.Optional || column.IsNullable,
            Default = DefaultOf(column, type),
        };
        var nullJson = "null";
        if (!column.IsNullable)
            nullJson = Schema.Default ?? type.Zero;
        else if (settings.ReplaceNullWithDefault)
            nullJson = Schema.Default ?? "null";
        _null = Encoding.UTF8.GetBytes(nullJson);
        JsonName = Encoding.UTF8.GetBytes(ConnectJson.Quote(column.Name) + ":");
    }

    public Column Column { get; }

    /// <summary>The column's place among the table's columns.</summary>
    public int Index { get; }

    public ConnectSchema Schema { get; }

    public byte[] JsonName { get; }

    /// <summary>The JSON that stands for an unchanged value. For some types it is null, like a NULL.</summary>
    public string Placeholder => _type.Unchanged;

    /// <summary>Returns null for a column that Debezium leaves out.</summary>
    public static ConnectField? Of(Column column, int index, DebeziumSettings settings) =>
        ConnectType.Of(column.DataType, settings) is { } type ? new(column, index, type, settings) : null;

    public void Write(Value value, ConnectJson json)
    {
        if (value.Kind == ValueKind.Unchanged)
            json.Raw(_type.Unchanged);
        else if (value.Kind != ValueKind.Present)
            json.Raw(_null);
        else if (!_type.IsArray)
            _type.Write(value.Text, json);
        else
            WriteArray(value, json);
    }

    /// <summary>
    /// Returns the column's default as JSON. A literal gives its value, and a function call gives the type's zero.
    /// Debezium knows no default for other expressions, or for types other than enums and those listed here.
    /// </summary>
    private static string? DefaultOf(Column column, ConnectType type)
    {
        var zero = column.DataType.Name switch
        {
            "int2" or "int4" or "int8" or "float4" or "float8" or "numeric" or "bool" or "bit" or "varbit" => "0",
            "text" or "varchar" or "bpchar" or "xml" => "",
            "json" or "jsonb" => "{}",
            "uuid" => $"{Guid.Empty}",
            "date" => "1970-01-01",
            "time" or "interval" => "00:00:00",
            "timestamp" or "timestamptz" => "1970-01-01 00:00:00",
            _ => null,
        };
        if (column.Default is null || type.Schema.Fields is not null || (zero is null && column.DataType.Labels is null))
            return null;
        var text = Call().IsMatch(column.Default) ? zero : TextOfLiteral(column.Default);
        if (text is null)
            return null;
        var isPlainInteger = type.Schema is { Type: ['i', ..], Name: null };
        if (isPlainInteger && !long.TryParse(text, out _))
            return null;
        try
        {
            return ConnectJson.Of(json => type.Write(Encoding.UTF8.GetBytes(text), json));
        }
        catch (Exception e) when (e is FormatException or ArgumentException or IndexOutOfRangeException)
        {
            // The literal has another type, and the server casts it.
            return null;
        }
    }

    private static string? TextOfLiteral(string expression)
    {
        var literal = Literal().Match(expression);
        return literal.Success ? literal.Groups["text"].Value.Replace("''", "'", StringComparison.Ordinal) : null;
    }

    [GeneratedRegex(@"^\(?[\w.]+\(|^(current_(timestamp|time|date)|localtime|localtimestamp)$", RegexOptions.IgnoreCase)]
    private static partial Regex Call();

    [GeneratedRegex("""^(B?'(?<text>([^']|'')*)'(::[^']*)?|(?<text>[\d.]+|true|false))$""")]
    private static partial Regex Literal();

    private void WriteArray(Value value, ConnectJson json)
    {
        // Connect has no arrays of arrays. They are kept whole, in the native form.
        if (value.Text[value.Text.IndexOf((byte)'{') + 1] == '{')
        {
            json.Raw(value.Get<System.Text.Json.JsonElement>().GetRawText());
            return;
        }

        json.Raw("["u8);
        foreach (var (index, item) in value.Get<string?[]>()!.Index())
        {
            json.Raw(index > 0 ? ","u8 : default);
            if (item is null)
                json.Raw("null"u8);
            else
                _type.Write(Encoding.UTF8.GetBytes(item), json);
        }

        json.Raw("]"u8);
    }
}
