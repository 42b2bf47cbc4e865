using System.Globalization;
using System.Text;
using System.Text.Json.Nodes;
using System.Text.Unicode;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>A table's native events and keys for a schema registry. docs/reference/avro.md has the schema.</summary>
internal sealed class NativeTable
{
    private static readonly ConnectSchema Text = new("string"), OptionalText = Text.OrNull, Names = ConnectSchema.ArrayOf(Text);
    private static readonly ConnectSchema OptionalLong = new ConnectSchema("int64").OrNull;

    private readonly IReadOnlyList<Column> _columns;
    private readonly ConnectSchema _row;
    private readonly byte[] _schema;
    private readonly byte[] _name;

    /// <param name="table">Null for logical messages.</param>
    public NativeTable(Table? table)
    {
        var space = table is null ? "cdc" : $"cdc.{Legal(table.Schema)}.{Legal(table.Name)}";
        _columns = table?.Columns ?? [];
        _schema = Encoding.UTF8.GetBytes(table?.Schema ?? "");
        _name = Encoding.UTF8.GetBytes(table?.Name ?? "");
        _row = RecordOf($"{space}.Row", _columns).OrNull;
        Key = table is null ? ConnectSchema.Struct("cdc.MessageKey", null, ("prefix", Text)) : RecordOf($"{space}.Key", table.KeyColumns);
        (string, ConnectSchema)[] body = table is null
            ? [("prefix", Text), ("content", new("bytes"))]
            :
            [
                ("schema", Text), ("table", Text), ("before", _row), ("after", _row), ("absent", Names), ("unchanged", Names),
                ("command", OptionalText), ("statement", OptionalText),
            ];
        (string, ConnectSchema)[] tail = [("xid", OptionalLong), ("lsn", Text), ("committedAt", OptionalLong), ("context", OptionalText)];
        var name = table is null ? "cdc.Message" : $"{space}.Change";
        Value = ConnectSchema.Struct(name, null, [("id", Text), ("op", Text), .. body, .. tail]);
    }

    public ConnectSchema Key { get; }

    public ConnectSchema Value { get; }

    /// <summary>A change of the whole table has a key whose members are all null.</summary>
    public void WriteKey(Change change, Row? key, AvroWriter avro)
    {
        if (change.Table is not { } table)
        {
            avro.For(Text).String(change.MessagePrefix);
            return;
        }

        for (var i = 0; i < table.KeyColumns.Count; i++)
            Write(key?[table.KeyColumns[i].Name], Key.Fields![i].Schema, avro);
    }

    public void WriteValue(Change change, AvroWriter avro)
    {
        Span<byte> text = stackalloc byte[Position.MaxLength];
        change.Position.TryFormat(text, out var length);
        avro.Counted(text[..length]).Counted(JsonFormat.NameOf(change.Operation));
        if (change.Table is null)
        {
            avro.For(Text).String(change.MessagePrefix).Counted(change.MessageContent);
        }
        else
        {
            avro.Counted(_schema).Counted(_name);
            var hasAbsent = WriteRow(change.Before, avro);
            var hasUnchanged = WriteRow(change.After, avro);
            WriteUnknown(hasAbsent ? change.Before : null, avro);
            WriteUnknown(hasUnchanged ? change.After : null, avro);
            avro.For(OptionalText).String(change.DdlCommand).String(change.DdlStatement);
        }

        var transaction = change.Transaction;
        Utf8.TryWrite(text, $"{change.Position.Lsn}", out length);
        avro.For(OptionalLong).Number(transaction?.Xid).Counted(text[..length]);
        avro.Number((transaction?.CommittedAt - DateTime.UnixEpoch)?.Ticks / TimeSpan.TicksPerMicrosecond).For(OptionalText);
        _ = change.Context.IsEmpty ? avro.Null() : avro.String(change.Context);
    }

    /// <summary>
    /// The JSON Schema of the native JSON. A row's members are closed, since only then does a registry take a new column as
    /// compatible.
    /// </summary>
    public string ToJsonSchema(ConnectSchema schema)
    {
        var properties = schema == Key ? PropertiesOf(Key) : new JsonObject { ["id"] = TypeOf("string"), ["op"] = TypeOf("string") };
        foreach (var name in schema == Key || _columns.Count == 0 ? [] : new[] { "before", "after" })
        {
            var row = new JsonObject { ["type"] = "object", ["properties"] = PropertiesOf(_row), ["additionalProperties"] = false };
            properties[name] = new JsonObject { ["oneOf"] = new JsonArray(TypeOf("null"), row) };
        }

        var whole = new JsonObject { ["title"] = schema.Name, ["type"] = "object", ["properties"] = properties };
        return whole.ToJsonString(JsonSchemaText.Plain);

        JsonObject PropertiesOf(ConnectSchema record) => new(record.Fields!.Select(field => KeyValuePair.Create(
            field.Schema.Doc ?? field.Name,
            (JsonNode?)(field.Schema.Type switch
            {
                "boolean" => TypeOf("boolean", "null"),
                "int32" => TypeOf("integer", "null"),
                "int64" => TypeOf("integer", "string", "null"),
                "float" or "double" => TypeOf("number", "string", "null"),
                _ => [],
            }))));

        static JsonObject TypeOf(params string[] types) => new() { ["type"] = new JsonArray([.. types.Select(type => (JsonNode)type)]) };
    }

    private static string Legal(string name) => NameMode.Avro.Adjust(name, isField: true);

    /// <summary>Every field may be null, so that adding or dropping any column is compatible. Its doc is the column's name.</summary>
    private static ConnectSchema RecordOf(string name, IEnumerable<Column> columns) => ConnectSchema.Struct(
        name,
        null,
        [.. columns.Select(column => (Legal(column.Name), new ConnectSchema(TypeOf(column)) { Optional = true, Doc = column.Name }))]);

    private static string TypeOf(Column column) => column.DataType.Name switch
    {
        "bool" => "boolean",
        "int2" or "int4" => "int32",
        "int8" or "oid" => "int64",
        "float4" => "float",
        "float8" => "double",
        "bytea" => "bytes",
        _ => "string",
    };

    private static void Write(Value? given, ConnectSchema schema, AvroWriter avro)
    {
        avro.For(schema);
        _ = given is not { Kind: ValueKind.Present, Text: var text } ? avro.Null() : schema.Type switch
        {
            "string" => avro.String(text),
            "boolean" => avro.Boolean(text[0] == 't'),
            "float" => avro.Real(float.Parse(text, CultureInfo.InvariantCulture), isSingle: true),
            "double" => avro.Real(double.Parse(text, CultureInfo.InvariantCulture)),
            "bytes" => avro.Bytes(Convert.FromHexString(text[2..])),
            _ => avro.Integer(text),
        };
    }

    /// <summary>Returns whether the row lacks a value.</summary>
    private bool WriteRow(Row? row, AvroWriter avro)
    {
        if (row is not { } values)
        {
            avro.For(_row).Null();
            return false;
        }

        avro.For(_row).Present();
        var lacksValue = false;
        for (var i = 0; i < _columns.Count; i++)
        {
            var value = values.Count == _columns.Count ? values[i] : values[_columns[i].Name];
            lacksValue |= value.Kind is ValueKind.Unchanged or ValueKind.Absent;
            Write(value, _row.Fields![i].Schema, avro);
        }

        return lacksValue;
    }

    /// <summary>Names the fields that are null only because their values are not known.</summary>
    private void WriteUnknown(Row? row, AvroWriter avro)
    {
        for (var i = 0; row is { } values && i < _columns.Count; i++)
        {
            if (values[_columns[i].Name].Kind is ValueKind.Unchanged or ValueKind.Absent)
                avro.Long(1).For(Text).String(_row.Fields![i].Name);
        }

        avro.Long(0);
    }
}
