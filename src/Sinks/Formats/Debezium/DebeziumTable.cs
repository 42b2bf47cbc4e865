using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The fields and schemas that the events of a table share, for as long as its columns stay the same.</summary>
internal sealed class DebeziumTable
{
    private readonly ConnectField[] _fields, _key;
    private readonly int _columns;

    public DebeziumTable(Table table, DebeziumSettings settings)
    {
        _columns = table.Columns.Count;
        var fields = table.Columns.Select((column, index) => ConnectField.Of(column, index, settings));
        _fields = [.. fields.OfType<ConnectField>()];

        // A key's fields are in the order of its declaration.
        var keyColumns = settings.KeyColumns(table)?.Select(Named) ?? table.KeyColumns.OrderBy(column => column.KeyOrdinal);
        _key = [.. keyColumns.Select(KeyFieldOf).OfType<ConnectField>()];

        var name = $"{settings.Prefix}.{table}";
        var row = ConnectSchema.Struct($"{name}.Value", null, SchemasOf(_fields));
        KeyWrapper = ConnectSchema.Struct($"{name}.Key", null, SchemasOf(_key)).Wrapper(settings.KeySchemas);
        NullWrapper = row.OrNull.Wrapper(settings.Schemas);
        var value = settings.Flatten is { } flatten
            ? Flattened(row, flatten)
            : DebeziumSchemas.Envelope(DebeziumFormat.TopicPart(name), row);
        Wrapper = value.Wrapper(settings.Schemas);
        Names = Encoding.UTF8.GetBytes($",\"schema\":{ConnectJson.Quote(table.Schema)},\"table\":{ConnectJson.Quote(table.Name)}");

        Column Named(string name) => table.Columns.FirstOrDefault(column => column.Name == name)
            ?? throw new SinkException($"debezium.keyColumns names \"{name}\", which {table} does not have. Correct it.");

        ConnectField? KeyFieldOf(Column column)
        {
            var index = table.Columns.Index().First(same => same.Item == column).Index;

            // A row must not lose its key to a type that Debezium leaves out.
            return ConnectField.Of(column, index, settings with { UnknownTypes = true });
        }

        static (string, ConnectSchema)[] SchemasOf(ConnectField[] fields) =>
            Array.ConvertAll(fields, field => (field.Column.Name, field.Schema));
    }

    public byte[]? Wrapper { get; }

    public byte[]? KeyWrapper { get; }

    /// <summary>The wrapper for a flattened delete that has no row.</summary>
    public byte[]? NullWrapper { get; }

    /// <summary>The source block's <c>schema</c> and <c>table</c>.</summary>
    public byte[] Names { get; }

    public IReadOnlyList<ConnectField> Fields => _fields;

    public IReadOnlyList<ConnectField> KeyFields => _key;

    public bool HasFields => _fields.Length > 0;

    /// <summary>Returns the key without its wrapper, or null when there is no row or the table has no key.</summary>
    public byte[]? KeyOf(Row? row, ConnectJson json)
    {
        if (row is not { } values || _key.Length == 0)
            return null;
        return WriteMembers(_key, values, json).Raw("}"u8).Take();
    }

    public ConnectJson WriteRow(Row? row, ConnectJson json) =>
        row is { } values ? WriteOpenRow(values, json).Raw("}"u8) : json.Raw("null"u8);

    /// <summary>Writes the row without its closing brace, so that more members can follow.</summary>
    public ConnectJson WriteOpenRow(Row row, ConnectJson json) => WriteMembers(_fields, row, json);

    private static ConnectSchema Flattened(ConnectSchema row, Flattening flatten)
    {
        (string, ConnectSchema)[] deleted = flatten.Rewrites ? [("__deleted", DebeziumSchemas.Text.OrNull)] : [];
        var added = flatten.Fields.Select(field => (field.Name, field.Schema));
        return row with { Fields = [.. row.Fields!, .. deleted, .. added] };
    }

    private ConnectJson WriteMembers(ConnectField[] fields, Row row, ConnectJson json)
    {
        json.Raw("{"u8);
        for (var i = 0; i < fields.Length; i++)
        {
            var field = fields[i];
            var value = row.Count == _columns ? row[field.Index] : row[field.Column.Name];
            json.Raw(i > 0 ? ","u8 : default).Raw(field.JsonName);
            field.Write(value, json);
        }

        return json;
    }
}
