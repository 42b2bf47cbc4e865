using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Reads a sink's <c>debezium</c> object.</summary>
internal static class DebeziumSettingsReader
{
    private enum IntervalMode
    {
        Numeric,
        String,
    }

    private enum HstoreMode
    {
        Json,
        Map,
    }

    public static DebeziumSettings Read(SettingsSection settings, string database, bool listsTruncates)
    {
        var defaults = new DebeziumSettings(settings.Text("prefix", "Debezium's topic.prefix.", "cdc"), database);
        var schemas = settings.Flag("schemas", "Whether values have Connect's schema wrapper.", defaults.Schemas);
        return defaults with
        {
            Schemas = schemas,
            KeySchemas = settings.Flag("keySchemas", "Whether keys have it. The default follows schemas.", schemas),
            Decimals = settings.Choice<DecimalMode>(
                "decimals", "decimal.handling.mode. number is precise with the converter's decimal.format=NUMERIC."),
            Times = settings.Choice<TimeMode>("times", "time.precision.mode."),
            Binary = settings.Choice<BinaryMode>("binary", "binary.handling.mode."),
            IntervalsAsStrings = settings.Choice<IntervalMode>("intervals", "interval.handling.mode.") == IntervalMode.String,
            HstoreAsMap = settings.Choice<HstoreMode>("hstore", "hstore.handling.mode.") == HstoreMode.Map,
            MoneyDigits = settings.Number("moneyDigits", "money.fraction.digits.", defaults.MoneyDigits, most: 10).Value,
            UnknownTypes = settings.Flag("unknownTypes", "include.unknown.datatypes."),
            Placeholder = settings.Text("placeholder", "unavailable.value.placeholder.", defaults.Placeholder),
            ReplaceNullWithDefault = settings.Flag(
                "replaceNullWithDefault",
                "The converter's replace.null.with.default: a NULL is written as its column's default.",
                defaults.ReplaceNullWithDefault),
            Transactions = settings.Flag("transactions", "provide.transaction.metadata."),
            Truncates = settings.Flag(
                "truncates", "Whether truncates are written. Listing truncate in the sink's operations does the same.", listsTruncates),
            ContextHeaders = settings.Flag("contextHeaders", "extended.headers.enabled.", defaults.ContextHeaders),
            KeyColumns = ReadKeyColumns(settings.OpenSection("keyColumns", "message.key.columns: lists of columns, by table pattern.")),
            Flatten = ReadFlattening(settings.Section("flatten")),
        };
    }

    private static Func<Table, IReadOnlyList<string>?> ReadKeyColumns(SettingsSection settings)
    {
        var keys = new List<(TableFilter Tables, IReadOnlyList<string>? Columns)>();
        foreach (var pattern in settings.Keys)
            settings.Check(pattern, () => keys.Add((new TableFilter([pattern]), settings.List(pattern, "The key's columns."))));
        return table => keys.Find(key => key.Tables.Matches(table.Schema, table.Name)).Columns;
    }

    private static Flattening? ReadFlattening(SettingsSection settings)
    {
        var deletes = settings.Choice<FlatDeletes>(
            "deletes", "ExtractNewRecordState's delete.tombstone.handling.mode. An empty flatten object turns flattening on.");
        var fields = settings.List("fields", "Its add.fields, such as op or source.ts_ms:at.");
        var headers = settings.List("headers", "Its add.headers.");
        var fieldPrefix = settings.Text("fieldPrefix", "What stands ahead of the fields' names.", Flattening.DefaultPrefix);
        var headerPrefix = settings.Text("headerPrefix", "What stands ahead of the headers' names.", Flattening.DefaultPrefix);
        var areKnown = settings.Check("fields", () => _ = new Flattening(fields: fields))
            & settings.Check("headers", () => _ = new Flattening(headers: headers));
        return settings.IsPresent && areKnown ? new Flattening(deletes, fields, headers, fieldPrefix, headerPrefix) : null;
    }
}
