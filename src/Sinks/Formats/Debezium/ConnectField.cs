using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>One column as a field of a Connect record.</summary>
internal sealed class ConnectField
{
    private readonly ConnectType _type;
    private readonly Func<ConnectValue, ConnectValue>? _map;
    private readonly bool _replacesNull;
    private readonly byte[] _null;
    private readonly byte[] _unchanged;

    private ConnectField(Column column, int index, ConnectType type, DebeziumSettings settings, ColumnMapper? mapper, bool isBare)
    {
        Column = column;
        Index = index;
        Name = settings.FieldNames.Adjust(column.Name, isField: true);
        JsonName = Encoding.UTF8.GetBytes(ConnectJson.Quote(Name) + ":");
        var schema = type.Schema with
        {
            Optional = type.Schema.Optional || column.IsNullable || isBare,
            Default = isBare ? null : ColumnDefault.Of(column, type),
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

    /// <summary>Returns null for a column that Debezium leaves out. A bare field is optional, and has no default.</summary>
    public static ConnectField? Of(Column column, int index, DebeziumSettings settings, ColumnMapper? mapper = null, bool isBare = false) =>
        ConnectType.Of(column.DataType, settings) is { } type ? new(column, index, type, settings, mapper, isBare) : null;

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
