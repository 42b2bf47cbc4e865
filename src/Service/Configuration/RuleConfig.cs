using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>Reads which changes a sink gets, and in what shape.</summary>
internal static class RuleConfig
{
    public static void Read(ConfigSection section, SinkRegistration sink)
    {
        var rules = sink.Rules;
        var tables = section.Tables("tables", "The tables that the sink gets, as patterns. The default is all captured tables.")
            ?? sink.Tables;
        var excluded = section.Tables("excludeTables", "The tables that the sink does not get, as patterns.");
        if (excluded is null)
            sink.Tables = tables;
        else
            sink.Tables = [.. tables ?? ["*.*"], .. excluded.Select(pattern => "!" + pattern)];
        rules.SkippedOperations.UnionWith(SkippedOperations(section));

        var isDdlListed = Operations(section)?.Contains(Operation.Ddl) == true;
        var asksForDdl = section.Flag(
            "ddl",
            "Whether the sink gets [DDL events](../operations/migrations.md#ddl-events). Listing ddl in operations does the same.",
            sink.TakesDdl || isDdlListed);
        sink.TakesDdl = asksForDdl && ExcludedOperations(section)?.Contains(Operation.Ddl) != true;

        var messages = section.List(
            "messages",
            "The prefixes of the [logical messages](../glossary.md) that the sink gets. A star matches any characters. "
            + "The default is all, or none if the sink has a list of tables.");

        // By default, a sink with a list of tables gets no messages. One that only excludes tables was given such a list
        // above, so it must ask for all messages to keep getting them.
        var onlyExcludes = tables is null && excluded is not null;
        rules.Messages = messages ?? rules.Messages ?? (onlyExcludes ? ["*"] : null);
        var origins = section.List(
            "excludeOrigins", "The replication origins whose changes the sink skips. A star skips every change that has an origin.");
        rules.SkippedOrigins.AddRange(origins ?? []);
        rules.Tables.AddRange(section.Sections("rules").Select(ReadRule));
    }

    public static bool ListsTruncates(ConfigSection section) => Operations(section)?.Contains(Operation.Truncate) == true;

    private static List<Operation>? Operations(ConfigSection section) =>
        section.Choices<Operation>("operations", "The operations that the sink gets. The default is all operations.");

    private static List<Operation>? ExcludedOperations(ConfigSection section) =>
        section.Choices<Operation>("excludeOperations", "The operations that the sink does not get.");

    private static List<Operation> SkippedOperations(ConfigSection section)
    {
        var unlisted = Operations(section) is { } listed ? Enum.GetValues<Operation>().Except(listed) : [];
        return [.. unlisted, .. ExcludedOperations(section) ?? []];
    }

    private static TableRule ReadRule(ConfigSection section)
    {
        var tables = section.Tables("tables", "The tables that the rule applies to.");
        section.Require("tables", "[\"users\"]");
        var masks = section.OpenSection("mask", "The columns to mask. Each has an object with one key: constant, keepLast or hashKey.");
        var where = section.OpenSection(
            "where",
            "The conditions that a row must meet. Each column has a value, a list of values, or an object with eq, ne, lt, le, gt or ge.");
        return new TableRule(tables ?? [])
        {
            Columns = section.List("columns", "The columns to keep. The default is all."),
            ExcludedColumns = section.List("excludeColumns", "The columns to drop.") ?? [],
            Renames = section.Map("rename", "The columns to rename, each with its new name."),
            Masks = masks.Keys.ToDictionary(column => column, column => ReadMask(masks, column) ?? Mask.Constant("")),
            Where = [.. where.Keys.SelectMany(column => ReadConditions(where, column)).OfType<Condition>()],
            OnlyIfChanged = section.List("onlyIfChanged", "The sink gets an update only if it changes one of these columns."),
            SkippedOperations = SkippedOperations(section),
        };
    }

    /// <summary>Reads a column's mask. If the mask is wrong, it reports the problem and returns null.</summary>
    private static Mask? ReadMask(ConfigSection masks, string column)
    {
        var section = masks.Section(column);
        var constant = section.Text("constant", "The text that stands for every value.");
        var keepLast = section.Number("keepLast", "How many characters at the end stay visible.");
        var hashKey = section.Text("hashKey", "The secret of an HMAC.");
        switch (constant, keepLast, hashKey)
        {
            case ({ } text, null, null):
                return Mask.Constant(text);
            case (null, { } count, null):
                return Mask.KeepLast(count);
            case (null, null, { Length: >= Mask.ShortestHashKey } key):
                return Mask.Hash(key);
            case (null, null, not null):
                section.Problem("hashKey", $"must have at least {Mask.ShortestHashKey} characters, or the values could be guessed");
                return null;
            default:
                masks.Problem(column, "must have one of constant, keepLast and hashKey, as in { \"keepLast\": 4 }");
                return null;
        }
    }

    /// <summary>Reads a column's conditions, which are written as a value, a list of values, or an object of comparisons.</summary>
    private static List<Condition?> ReadConditions(ConfigSection where, string column)
    {
        if (where.Raw(column)!.Members is null)
            return [ReadCondition(where, column, column, Comparison.Eq)];

        var tests = where.Section(column);
        tests.IgnoreOtherKeys();
        var comparisons = Enum.GetValues<Comparison>().ToDictionary(known => $"{known}", StringComparer.OrdinalIgnoreCase);
        if (!tests.Keys.Any() || !tests.Keys.All(comparisons.ContainsKey))
            where.Problem(column, "must have only the comparisons eq, ne, lt, le, gt and ge");
        return [.. tests.Keys.Select(key => ReadCondition(tests, key, column, comparisons.GetValueOrDefault(key)))];
    }

    private static Condition? ReadCondition(ConfigSection section, string key, string column, Comparison comparison)
    {
        var written = section.Raw(key)!;
        var values = written.Items ?? [written];
        var operands = values.ConvertAll(value => value.IsNull ? null : section.TextOf(key, value));
        return section.Try(key, () => new Condition(column, comparison, operands));
    }
}
