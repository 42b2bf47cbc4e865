using CdcService.Replication;
using CdcService.Replication.Rules;

namespace CdcService.Configuration;

/// <summary>Reads which changes a sink gets, and in what shape.</summary>
internal static class RuleConfig
{
    private const int ShortestHashKey = 16;

    public static void Read(Section section, SinkRegistration sink)
    {
        var (tables, excluded, rules) = (section.Tables("tables") ?? sink.Tables, section.Tables("excludeTables"), sink.Rules);
        sink.Tables = excluded is null ? tables : [.. tables ?? ["*.*"], .. excluded.Select(pattern => "!" + pattern)];
        rules.Messages = section.List("messages") ?? rules.Messages ?? (tables is null && excluded is not null ? ["*"] : null);
        rules.SkippedOperations.UnionWith(SkippedOperations(section));
        var isDdlListed = section.Choices<Operation>("operations")?.Contains(Operation.Ddl) == true;
        sink.TakesDdl = (section.Flag("ddl") ?? (sink.TakesDdl || isDdlListed)) && section.Choices<Operation>("excludeOperations")?.Contains(Operation.Ddl) != true;
        rules.SkippedOrigins.AddRange(section.List("excludeOrigins") ?? []);
        rules.Tables.AddRange(section.Children("rules").Select(ReadRule));
    }

    private static List<Operation> SkippedOperations(Section section) =>
        [.. section.Choices<Operation>("operations") is { } only ? Enum.GetValues<Operation>().Except(only) : [], .. section.Choices<Operation>("excludeOperations") ?? []];

    private static TableRule ReadRule(Section section)
    {
        var (tables, masks, where) = (section.Tables("tables"), section.Open("mask"), section.Open("where"));
        section.Require("tables", "[\"users\"]");
        return new TableRule(tables ?? [])
        {
            SkippedOperations = SkippedOperations(section),
            Columns = section.List("columns"),
            ExcludedColumns = section.List("excludeColumns") ?? [],
            Renames = section.Map("rename"),
            Masks = masks.Keys.ToDictionary(column => column, column => ReadMask(masks, column)),
            Where = [.. where.Keys.SelectMany(column => ReadConditions(where, column))],
            OnlyIfChanged = section.List("onlyIfChanged"),
        };
    }

    private static Mask ReadMask(Section masks, string column)
    {
        var section = masks.Child(column);
        switch (section.Text("constant"), section.Number("keepLast"), section.Text("hashKey"))
        {
            case ({ } constant, null, null):
                return Mask.Constant(constant);
            case (null, { } count, null):
                return Mask.KeepLast(count);
            case (null, null, { } key):
                if (key.Length < ShortestHashKey)
                    section.Problem("hashKey", $"must have at least {ShortestHashKey} characters, or the values could be guessed");
                return Mask.Hash(key);
            default:
                masks.Problem(column, "must have one of constant, keepLast and hashKey, as in { \"keepLast\": 4 }");
                return Mask.Constant("");
        }
    }

    /// <summary>A value, a list of values, or an object of comparisons.</summary>
    private static IEnumerable<Condition> ReadConditions(Section where, string column)
    {
        if (where.Raw(column)!.Members is null)
            return [Of(where, column, Comparison.Eq)];
        var tests = where.Child(column);
        tests.IgnoreOtherKeys();
        var known = tests.Keys.Select(key => (Key: key, Comparison: Enum.GetValues<Comparison>().Cast<Comparison?>().FirstOrDefault(comparison => $"{comparison}".Equals(key, StringComparison.OrdinalIgnoreCase)))).ToList();
        if (known.Count == 0 || known.Exists(test => test.Comparison is null))
            where.Problem(column, "must have only the comparisons eq, ne, lt, le, gt and ge");
        return known.Select(test => Of(tests, test.Key, test.Comparison ?? default));

        Condition Of(Section section, string key, Comparison comparison)
        {
            var operands = (section.Raw(key)!.Items ?? [section.Raw(key)!]).ConvertAll(value => value.IsNull ? null : section.TextOf(key, value));
            if (operands.Count == 0 || (comparison > Comparison.Ne && operands is not [not null]))
                section.Problem(key, "must be one value, or for eq and ne a list of them");
            return new Condition(column, comparison, [.. operands]);
        }
    }
}
