using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The fields and schemas that the events of a table share, for as long as its columns stay the same.</summary>
internal sealed class DebeziumTable
{
    public DebeziumTable(Table table, DebeziumSettings settings)
    {
        // Transforms must see a NULL as it is. The converters put the defaults in afterwards.
        if (settings.Transforms.Count > 0)
            settings = settings with { ReplaceNullWithDefault = false };
        var columns = table.Columns.Index().ToList();
        var fields = columns
            .Where(column => settings.TakesColumn($"{table}.{column.Item.Name}"))
            .Select(column => ConnectField.Of(column.Item, column.Index, settings, MapperOf(column.Item)));
        var name = DebeziumFormat.TopicPart(string.Join(settings.Delimiter, settings.Prefix, table.Schema, table.Name));
        Row = new RowFields(SchemaName($"{name}.Value"), [.. fields.OfType<ConnectField>()], columns.Count, isOptional: true);

        // A key's fields are in the order of its declaration.
        var keyColumns = settings.KeyColumns(table)?.Select(Named).ToList() ?? [.. table.KeyColumns.OrderBy(column => column.KeyOrdinal)];
        Key = KeyWith(settings.KeyDecimals);
        HeaderKey = KeyWith(settings.Decimals == DecimalMode.Precise ? DecimalMode.Number : settings.Decimals);

        Envelope = DebeziumSchemas.Envelope(SchemaName($"{name}.Envelope"), Row.Schema);
        Names = new SourceNames(table.Schema, table.Name);

        string SchemaName(string name) => settings.SchemaNames.Adjust(name, isField: false);

        ColumnMapper? MapperOf(Column column) => settings.ColumnMappers.FirstOrDefault(mapper => mapper.Matches(table, column));

        Column Named(string name) => table.Columns.FirstOrDefault(column => column.Name == name)
            ?? throw new SinkException($"debezium.keyColumns names \"{name}\", which {table} does not have. Correct it.");

        // While it streams, Debezium knows nothing of a column that its lists leave out, not even that it cannot be null.
        ConnectField? KeyFieldOf(Column column, DebeziumSettings keySettings) => ConnectField.Of(
            column, columns.FindIndex(same => same.Item == column), keySettings, isBare: !settings.TakesColumn($"{table}.{column.Name}"));

        RowFields? KeyWith(DecimalMode decimals)
        {
            // A row must not lose its key to a type that Debezium leaves out.
            var keySettings = settings with { UnknownTypes = true, Decimals = decimals };
            var keyFields = keyColumns
                .Select(column => KeyFieldOf(column, keySettings))
                .OfType<ConnectField>()
                .ToArray();
            return keyFields.Length == 0 ? null : new RowFields(SchemaName($"{name}.Key"), keyFields, columns.Count, isOptional: false);
        }
    }

    public RowFields Row { get; }

    /// <summary>Null if the table has no key.</summary>
    public RowFields? Key { get; }

    /// <summary>The key as a header has it, where a decimal is a number.</summary>
    public RowFields? HeaderKey { get; }

    public ConnectSchema Envelope { get; }

    public SourceNames Names { get; }
}
