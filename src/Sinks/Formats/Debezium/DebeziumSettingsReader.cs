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
        var defaults = new DebeziumSettings(settings.Text(
            "prefix", "The first part of topic and schema names. Debezium: topic.prefix.", "cdc"), database);
        var schemas = settings.Flag(
            "schemas", "Whether each value carries its schema. Kafka Connect: value.converter.schemas.enable.", defaults.Schemas);
        var decimals = settings.Choice<DecimalMode>(
            "decimals",
            "How cdc writes numeric and money values. Debezium: decimal.handling.mode. "
            + "`number` writes exact JSON numbers, as Debezium's `precise` does with the converter's `decimal.format=NUMERIC`.");
        var hasNumbers = decimals == DecimalMode.Number;
        var cloudEvents = settings.Section("cloudEvents");
        return defaults with
        {
            Schemas = schemas,
            KeySchemas = settings.Flag(
                "keySchemas", "Whether each key carries its schema. The default is the value of debezium.schemas.", schemas),
            Decimals = decimals,
            Times = settings.Choice<TimeMode>("times", "How cdc writes dates and times. Debezium: time.precision.mode."),
            Binary = settings.Choice<BinaryMode>("binary", "How cdc writes bytea values. Debezium: binary.handling.mode."),
            IntervalsAsStrings = settings.Choice<IntervalMode>(
                "intervals", "How cdc writes intervals. Debezium: interval.handling.mode.") == IntervalMode.String,
            HstoreAsMap = settings.Choice<HstoreMode>(
                "hstore", "How cdc writes hstore values. Debezium: hstore.handling.mode.") == HstoreMode.Map,
            MoneyDigits = settings.Number(
                "moneyDigits",
                "The number of decimal places of money values. Debezium: money.fraction.digits.",
                defaults.MoneyDigits,
                most: 10).Value,
            UnknownTypes = settings.Flag(
                "unknownTypes", "Whether cdc writes columns whose types Debezium does not know. Debezium: include.unknown.datatypes."),
            DomainArrays = settings.Flag(
                "domainArrays",
                "Whether cdc writes arrays of a domain type. Debezium treats them as unknown types.",
                defaults.DomainArrays),
            Placeholder = settings.Text(
                "placeholder",
                "The text that stands for an unchanged large (TOAST) value. Debezium: unavailable.value.placeholder.",
                defaults.Placeholder),
            ReplaceNullWithDefault = settings.Flag(
                "replaceNullWithDefault",
                "Whether cdc writes a NULL as its column's default. Kafka Connect: the converter's replace.null.with.default.",
                defaults.ReplaceNullWithDefault),
            Transactions = settings.Flag(
                "transactions",
                "Whether cdc writes records for the start and end of each transaction. Debezium: provide.transaction.metadata."),
            Truncates = settings.Flag(
                "truncates",
                "Whether cdc writes truncate events. Listing truncate in the sink's operations does the same.",
                listsTruncates),
            ContextHeaders = settings.Flag(
                "contextHeaders",
                "Whether records have Debezium's context headers. Debezium: extended.headers.enabled.",
                defaults.ContextHeaders),
            KeyColumns = ReadKeyColumns(
                settings.OpenSection(
                    "keyColumns",
                    "The columns of the record's key, as names or /regular expressions/, for each table pattern. "
                    + "Debezium: message.key.columns.")),
            IncludeColumns = ReadPatterns(
                settings,
                "includeColumns",
                "The columns to write, as regular expressions for schema.table.column. Debezium: column.include.list."),
            ExcludeColumns = ReadPatterns(
                settings,
                "excludeColumns",
                "The columns to leave out of the value. A key column stays in the record's key. Debezium: column.exclude.list."),
            ColumnMappers = [.. settings.Sections("columnMappers").Select(ReadMapper).OfType<ColumnMapper>()],
            IncludeMessages = ReadPatterns(
                settings,
                "includeMessages",
                "The logical messages to write, as regular expressions for their prefixes. Debezium: message.prefix.include.list."),
            ExcludeMessages = ReadPatterns(
                settings,
                "excludeMessages",
                "The logical messages to skip, as regular expressions for their prefixes. Debezium: message.prefix.exclude.list."),
            SkipUnchangedUpdates = settings.Flag(
                "skipUnchangedUpdates",
                "Whether cdc skips an update that changes none of the written columns. Debezium: skip.messages.without.change."),
            Delimiter = settings.Text(
                "delimiter", "The text between the parts of a topic's name. Debezium: topic.delimiter.", defaults.Delimiter),
            SchemaNames = settings.Choice<NameMode>(
                "schemaNames", "How cdc adjusts schema names for Avro. Debezium: schema.name.adjustment.mode."),
            FieldNames = settings.Choice<NameMode>(
                "fieldNames", "How cdc adjusts field names for Avro. Debezium: field.name.adjustment.mode."),
            KeyConverter = (ConverterKind)settings.Choice<KeyConverter>(
                "keyConverter", "How cdc encodes keys without a schema registry. Kafka Connect: key.converter."),
            ValueConverter = settings.Choice<ConverterKind>(
                "valueConverter", "How cdc encodes values without a schema registry. Kafka Connect: value.converter."),
            KeyDecimalsAsNumbers = settings.Flag(
                "keyDecimalsAsNumbers",
                "Whether decimals in keys are JSON numbers. The default is true if debezium.decimals is number. "
                + "Kafka Connect: key.converter.decimal.format=NUMERIC.",
                hasNumbers),
            CloudEventsDataSchemas = cloudEvents.Flag(
                "dataSchemas",
                "Whether a CloudEvent's data carries its schema. Debezium: the CloudEvents converter's json.schemas.enable.",
                true),
            CloudEventsExtensions = cloudEvents.Flag(
                "extensions",
                "Whether a CloudEvent has Debezium's extension attributes. Debezium: the converter's extension.attributes.enable.",
                true),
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
            Columns = ReadPatterns(
                settings,
                "columns",
                "The columns to map, as regular expressions for schema.table.column. "
                + "A column gets only the first mapper that matches it.") ?? [],
            Types = ReadPatterns(
                settings, "types", "The columns to map by their type, as regular expressions for schema.table.type.") ?? [],
            Truncate = settings.Number("truncate", "The number of characters to cut a value to. Debezium: column.truncate.to.N.chars."),
            Mask = settings.Number(
                "mask", "The number of asterisks that replace a value. Debezium: column.mask.with.N.chars.", most: 10_000),
            Hash = settings.Text("hash", "The algorithm whose hash replaces a value, such as SHA-256. Debezium: column.mask.hash."),
            Salt = settings.Text("salt", "The salt of the hash.", ""),
            HashVersion = settings.Number(
                "hashVersion",
                "The version of Debezium's hashing: 1 for column.mask.hash, and 2 for column.mask.hash.v2.",
                1,
                least: 1,
                most: 2).Value,
            SourceType = settings.Flag(
                "sourceType", "Whether the field's schema names the column's PostgreSQL type. Debezium: column.propagate.source.type."),
        };
        return settings.Check("columns", mapper.Validate) ? mapper : null;
    }

    private static RecordTransform? ReadTransform(SettingsSection settings)
    {
        var type = settings.RequiredText("type", "A [transform](debezium.md#transforms), by its class's simple name.", "RegexRouter");
        var properties = settings.Map(
            "properties", "The transform's properties, with the names that they have in Kafka Connect.", separator: '.');
        var when = settings.Section("when");
        var topic = when.Text(
            "topicMatches", "The transform applies only to records whose whole topic name matches this regular expression.");
        var header = when.Text("hasHeader", "The transform applies only to records that have this header.");
        var isTombstone = when.Flag("isTombstone", "Whether the transform applies only to records without a value.");
        var negate = when.Flag("negate", "Whether the transform applies to the records that do not meet the conditions instead.");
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
            "deletes",
            "Any flatten object makes each value the plain row, as ExtractNewRecordState does. "
            + "This key says how cdc then writes deletes. Debezium: delete.tombstone.handling.mode.");
        var fields = settings.List("fields", "The event's fields to add to the row, such as op or source.ts_ms:at. Debezium: add.fields.");
        var headers = settings.List("headers", "The event's fields to add as headers. Debezium: add.headers.");
        var fieldPrefix = settings.Text("fieldPrefix", "The prefix of the added fields' names.", Flattening.DefaultPrefix);
        var headerPrefix = settings.Text("headerPrefix", "The prefix of the added headers' names.", Flattening.DefaultPrefix);
        var areKnown = settings.Check("fields", () => _ = new Flattening(fields: fields))
            & settings.Check("headers", () => _ = new Flattening(headers: headers));
        return settings.IsPresent && areKnown ? new Flattening(deletes, fields, headers, fieldPrefix, headerPrefix) : null;
    }
}
