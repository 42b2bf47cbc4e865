using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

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

    private enum KeyConverter
    {
        Json = ConverterKind.Json,
        String = ConverterKind.String,
        Bytes = ConverterKind.Bytes,
    }

    public static DebeziumSettings Read(SettingsSection settings, string database, bool listsTruncates)
    {
        var defaults = new DebeziumSettings(settings.Text("prefix", "Debezium's topic.prefix.", "cdc"), database);
        var schemas = settings.Flag("schemas", "Whether values have Connect's schema wrapper.", defaults.Schemas);
        var decimals = settings.Choice<DecimalMode>(
            "decimals", "decimal.handling.mode. number is precise with the converter's decimal.format=NUMERIC.");
        var hasNumbers = decimals == DecimalMode.Number;
        var cloudEvents = settings.Section("cloudEvents");
        return defaults with
        {
            Schemas = schemas,
            KeySchemas = settings.Flag("keySchemas", "Whether keys have it. The default follows schemas.", schemas),
            Decimals = decimals,
            Times = settings.Choice<TimeMode>("times", "time.precision.mode."),
            Binary = settings.Choice<BinaryMode>("binary", "binary.handling.mode."),
            IntervalsAsStrings = settings.Choice<IntervalMode>("intervals", "interval.handling.mode.") == IntervalMode.String,
            HstoreAsMap = settings.Choice<HstoreMode>("hstore", "hstore.handling.mode.") == HstoreMode.Map,
            MoneyDigits = settings.Number("moneyDigits", "money.fraction.digits.", defaults.MoneyDigits, most: 10).Value,
            UnknownTypes = settings.Flag("unknownTypes", "include.unknown.datatypes."),
            DomainArrays = settings.Flag(
                "domainArrays", "Whether arrays of a domain are written. To Debezium they are unknown types.", defaults.DomainArrays),
            Placeholder = settings.Text("placeholder", "unavailable.value.placeholder.", defaults.Placeholder),
            ReplaceNullWithDefault = settings.Flag(
                "replaceNullWithDefault",
                "The converter's replace.null.with.default: a NULL is written as its column's default.",
                defaults.ReplaceNullWithDefault),
            Transactions = settings.Flag("transactions", "provide.transaction.metadata."),
            Truncates = settings.Flag(
                "truncates", "Whether truncates are written. Listing truncate in the sink's operations does the same.", listsTruncates),
            ContextHeaders = settings.Flag("contextHeaders", "extended.headers.enabled.", defaults.ContextHeaders),
            KeyColumns = ReadKeyColumns(
                settings.OpenSection("keyColumns", "message.key.columns: columns or /expressions/, by table pattern.")),
            IncludeColumns = ReadPatterns(settings, "includeColumns", "column.include.list: expressions for schema.table.column."),
            ExcludeColumns = ReadPatterns(settings, "excludeColumns", "column.exclude.list. A key's column stays in the record's key."),
            ColumnMappers = [.. settings.Sections("columnMappers").Select(ReadMapper).OfType<ColumnMapper>()],
            IncludeMessages = ReadPatterns(settings, "includeMessages", "message.prefix.include.list."),
            ExcludeMessages = ReadPatterns(settings, "excludeMessages", "message.prefix.exclude.list."),
            SkipUnchangedUpdates = settings.Flag("skipUnchangedUpdates", "skip.messages.without.change."),
            Delimiter = settings.Text("delimiter", "topic.delimiter.", defaults.Delimiter),
            SchemaNames = settings.Choice<NameMode>("schemaNames", "schema.name.adjustment.mode."),
            FieldNames = settings.Choice<NameMode>("fieldNames", "field.name.adjustment.mode."),
            KeyConverter = (ConverterKind)settings.Choice<KeyConverter>("keyConverter", "key.converter, where no registry is used."),
            ValueConverter = settings.Choice<ConverterKind>("valueConverter", "value.converter, likewise."),
            KeyDecimalsAsNumbers = settings.Flag(
                "keyDecimalsAsNumbers", "The key converter's decimal.format=NUMERIC. The default follows decimals.", hasNumbers),
            CloudEventsDataSchemas = cloudEvents.Flag("dataSchemas", "The CloudEvents converter's json.schemas.enable.", true),
            CloudEventsExtensions = cloudEvents.Flag("extensions", "Its extension.attributes.enable.", true),
            Flatten = ReadFlattening(settings.Section("flatten")),
            Transforms = [.. settings.Sections("transforms").Select(ReadTransform).OfType<RecordTransform>()],
        };
    }

    /// <summary>A malformed list is recorded as a mistake, and read as null.</summary>
    private static IReadOnlyList<string>? ReadPatterns(SettingsSection settings, string key, string meaning)
    {
        var patterns = settings.List(key, meaning);
        return settings.Check(key, () => JavaPattern.AnyOf(patterns ?? [])) ? patterns : null;
    }

    private static ColumnMapper? ReadMapper(SettingsSection settings)
    {
        var mapper = new ColumnMapper
        {
            Columns = ReadPatterns(settings, "columns", "Regular expressions for schema.table.column. The first match counts.") ?? [],
            Types = ReadPatterns(settings, "types", "Regular expressions for schema.table.type.") ?? [],
            Truncate = settings.Number("truncate", "column.truncate.to.N.chars."),
            Mask = settings.Number("mask", "column.mask.with.N.chars.", most: 10_000),
            Hash = settings.Text("hash", "The algorithm of column.mask.hash, such as SHA-256."),
            Salt = settings.Text("salt", "Its salt.", ""),
            HashVersion = settings.Number("hashVersion", "2 for column.mask.hash.v2.", 1, least: 1, most: 2).Value,
            SourceType = settings.Flag("sourceType", "propagate.source.type."),
        };
        return settings.Check("columns", mapper.Validate) ? mapper : null;
    }

    private static RecordTransform? ReadTransform(SettingsSection settings)
    {
        var type = settings.RequiredText("type", "A [transform](debezium.md#transforms), by its class's simple name.", "RegexRouter");
        var properties = settings.Map("properties", "Its properties, as in Connect.", separator: '.');
        var when = settings.Section("when");
        var topic = when.Text("topicMatches", "Applies it only to records whose whole topic matches this regular expression.");
        var header = when.Text("hasHeader", "Only to records with this header.");
        var isTombstone = when.Flag("isTombstone", "Only to records without a value.");
        var negate = when.Flag("negate", "Applies it to all other records instead.");
        RecordTransform? transform = null;
        settings.Check("type", () => transform = new RecordTransform(type, properties)
        {
            WhenTopicMatches = topic,
            WhenHasHeader = header,
            WhenIsTombstone = isTombstone,
            Negate = negate,
        });
        return transform;
    }

    private static Func<Table, IReadOnlyList<string>?> ReadKeyColumns(SettingsSection settings)
    {
        var keys = new List<(TableFilter Tables, List<Func<Table, IEnumerable<string>>> Columns)>();
        foreach (var pattern in settings.Keys)
        {
            var columns = settings.List(pattern, "The key's columns.") ?? [];
            settings.Check(pattern, () => keys.Add((new TableFilter([pattern]), [.. columns.Select(ColumnsNamedBy)])));
        }

        return table =>
        {
            var entries = keys.Find(key => key.Tables.Matches(table.Schema, table.Name)).Columns;
            var names = entries?.SelectMany(entry => entry(table)).Distinct().ToList();

            // As in Debezium, a table keeps its own key if the expressions match none of its columns.
            return names is [] && entries is not [] ? null : names;
        };
    }

    private static Func<Table, IEnumerable<string>> ColumnsNamedBy(string entry)
    {
        if (entry is not ['/', _, .., '/'])
            return _ => [entry];
        var matches = JavaPattern.AnyOf([entry[1..^1]]);
        return table => table.Columns.Select(column => column.Name).Where(matches);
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
