using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One column as a field of a Connect record.</summary>
internal sealed partial class ConnectField
{
    private readonly ConnectType _type;
    private readonly Func<ConnectValue, ConnectValue>? _map;
    private readonly bool _replacesNull;
    private readonly byte[] _null;
    private readonly byte[] _unchanged;

    private ConnectField(Column column, int index, ConnectType type, DebeziumSettings settings, ColumnMapper? mapper)
    {
        Column = column;
        Index = index;
        Name = settings.FieldNames.Adjust(column.Name, isField: true);
        JsonName = Encoding.UTF8.GetBytes(ConnectJson.Quote(Name) + ":");
        var schema = type.Schema with
        {
            Optional = type.Schema.Optional || column.IsNullable,
            Default = DefaultOf(column, type),
        };
        Schema = mapper?.Describe(column.Name, column.DataType, schema) ?? schema;

        _type = type;
        _map = mapper?.MappingOf(column.DataType);
        _replacesNull = settings.ReplaceNullWithDefault;
        var nullJson = "null";
        if (!column.IsNullable)
            nullJson = Schema.Default ?? type.Zero;
        else if (_replacesNull && _map is null)
            nullJson = Schema.Default ?? "null";
        _null = Encoding.UTF8.GetBytes(nullJson);
        _unchanged = Encoding.UTF8.GetBytes(type.Unchanged);

        // A mask makes the placeholder look like every other value.
        Placeholder = _map is null || mapper?.Mask is not null ? _unchanged : _map(new ConnectValue(Schema, _unchanged)).ToJson();
    }

    public Column Column { get; }

    /// <summary>The column's place among the table's columns.</summary>
    public int Index { get; }

    /// <summary>The column's name, adjusted as the settings say.</summary>
    public string Name { get; }

    public byte[] JsonName { get; }

    public ConnectSchema Schema { get; }

    /// <summary>The JSON that stands for an unchanged value. For some types it is null, like a NULL.</summary>
    public byte[] Placeholder { get; }

    public bool IsMapped => _map is not null;

    /// <summary>Returns null for a column that Debezium leaves out.</summary>
    public static ConnectField? Of(Column column, int index, DebeziumSettings settings, ColumnMapper? mapper = null) =>
        ConnectType.Of(column.DataType, settings) is { } type ? new(column, index, type, settings, mapper) : null;

    public void Write(Value value, ValueOutput output)
    {
        if (_map is null)
        {
            WriteUnmapped(value, output);
            return;
        }

        var json = new ConnectJson();
        WriteUnmapped(value, json);
        var mapped = _map(new ConnectValue(Schema, json.Leave()));
        output.Json((_replacesNull ? mapped.OrDefault : mapped).Json);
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

    /// <summary>The text of an <c>int2vector</c> or an <c>oidvector</c> has spaces between its items, and no braces.</summary>
    private static string?[] ItemsOf(Value value) => value.Column.DataType.Name is "int2vector" or "oidvector"
        ? value.ToString().Split(' ', StringSplitOptions.RemoveEmptyEntries)
        : value.Get<string?[]>()!;

    private void WriteUnmapped(Value value, ValueOutput output)
    {
        if (value.Kind == ValueKind.Unchanged)
        {
            output.Json(_unchanged);
        }
        else if (value.Kind != ValueKind.Present)
        {
            output.Json(_null);
        }
        else if (!_type.IsArray)
        {
            _type.Write(value.Text, output);
        }
        else
        {
            WriteArray(value, output.BeginJson());
            output.EndJson();
        }
    }

    private void WriteArray(Value value, ConnectJson json)
    {
        // Connect has no arrays of arrays. They are kept whole, in the native form.
        if (value.Text.IndexOf((byte)'{') is >= 0 and var brace && value.Text[brace + 1] == '{')
        {
            json.Raw(value.Get<System.Text.Json.JsonElement>().GetRawText());
            return;
        }

        json.Raw("["u8);
        foreach (var (index, item) in ItemsOf(value).Index())
        {
            json.Raw(index > 0 ? ","u8 : default);
            if (item is null)
                json.Null();
            else
                _type.Write(Encoding.UTF8.GetBytes(item), json);
        }

        json.Raw("]"u8);
    }
}
