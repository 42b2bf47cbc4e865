using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>What the events of one shape of one table share.</summary>
internal sealed class DebeziumTable
{
    private readonly ConnectField[] _fields, _key;
    private readonly int _columns;

    public DebeziumTable(Table table, DebeziumSettings settings)
    {
        _columns = table.Columns.Count;
        _fields = [.. table.Columns.Select((column, index) => ConnectField.Of(column, index, settings)).OfType<ConnectField>()];

        // A key's fields are in the order of its declaration. A row must not lose its key to a type that Debezium leaves out.
        var keyColumns = settings.KeyColumns(table)?.Select(Named) ?? table.KeyColumns.OrderBy(column => column.KeyOrdinal);
        _key = [.. keyColumns.Select(column => ConnectField.Of(column, table.Columns.Index().First(same => same.Item == column).Index, settings with { UnknownTypes = true })).OfType<ConnectField>()];

        var name = $"{settings.Prefix}.{table}";
        var row = ConnectSchema.Struct($"{name}.Value", null, SchemasOf(_fields));
        (string, ConnectSchema)[] deleted = settings.Flatten?.Rewrites == true ? [("__deleted", DebeziumSchemas.Text.OrNull)] : [];
        KeyWrapper = ConnectSchema.Struct($"{name}.Key", null, SchemasOf(_key)).Wrapper(settings.KeySchemas);
        NullWrapper = row.OrNull.Wrapper(settings.Schemas);
        Wrapper = (settings.Flatten is { } flatten
            ? row with { Fields = [.. row.Fields!, .. deleted, .. flatten.Fields.Select(field => (field.Name, field.Schema))] }
            : DebeziumSchemas.Envelope(DebeziumFormat.TopicPart(name), row)).Wrapper(settings.Schemas);
        Names = Encoding.UTF8.GetBytes($",\"schema\":{ConnectJson.Quote(table.Schema)},\"table\":{ConnectJson.Quote(table.Name)}");

        Column Named(string name) => table.Columns.FirstOrDefault(column => column.Name == name) ?? throw new SinkException($"debezium.keyColumns names \"{name}\", which {table} does not have. Correct it.");

        static (string, ConnectSchema)[] SchemasOf(ConnectField[] fields) => Array.ConvertAll(fields, field => (field.Column.Name, field.Schema));
    }

    public byte[]? Wrapper { get; }

    public byte[]? KeyWrapper { get; }

    /// <summary>For a flattened delete that has no row.</summary>
    public byte[]? NullWrapper { get; }

    /// <summary>The source block's <c>schema</c> and <c>table</c>.</summary>
    public byte[] Names { get; }

    public IReadOnlyList<ConnectField> Fields => _fields;

    public IReadOnlyList<ConnectField> KeyFields => _key;

    public bool HasFields => _fields.Length > 0;

    /// <summary>The key without its wrapper. Null when the table has none.</summary>
    public byte[]? KeyOf(Row? row, ConnectJson json) => row is { } values && _key.Length > 0 ? WriteMembers(_key, values, json).Raw("}"u8).Take() : null;

    public ConnectJson WriteRow(Row? row, ConnectJson json) => row is { } values ? WriteOpenRow(values, json).Raw("}"u8) : json.Raw("null"u8);

    /// <summary>The row without its closing brace.</summary>
    public ConnectJson WriteOpenRow(Row row, ConnectJson json) => WriteMembers(_fields, row, json);

    private ConnectJson WriteMembers(ConnectField[] fields, Row row, ConnectJson json)
    {
        json.Raw("{"u8);
        for (var i = 0; i < fields.Length; i++)
            fields[i].Write(row.Count == _columns ? row[fields[i].Index] : row[fields[i].Column.Name], json.Raw(i > 0 ? ","u8 : default).Raw(fields[i].JsonName));
        return json;
    }
}
