using CdcService.Replication.Catalog;
using CdcService.Replication.Monitoring;

namespace CdcService.Replication.SinkContract;

/// <summary>Finds the problems at startup that would otherwise stop a sink at a table's first change.</summary>
internal static class RuleCheck
{
    /// <summary>
    /// Checks a sink against the captured tables. A table that the sink cannot take is an error if the source or the sink
    /// lists it by name, and a warning if only wildcards match it.
    /// </summary>
    /// <param name="sink">The sink to check.</param>
    /// <param name="source">The source's options, for its list of tables.</param>
    /// <param name="tables">The captured tables, which the catalog must already know.</param>
    /// <param name="catalog">Describes the tables.</param>
    /// <param name="isFirstRun">
    /// Whether the pipeline runs for the first time. If so, a rule that fits none of its tables is an error, even if it
    /// matches them only by a wildcard.
    /// </param>
    /// <param name="warnings">Receives the warnings.</param>
    public static void Run(
        SinkRegistration sink,
        SourceOptions source,
        List<PublishedTable> tables,
        TableCatalog catalog,
        bool isFirstRun,
        WarningLog warnings)
    {
        var sourceFilter = new TableFilter(source.Tables);
        var listed = tables.FindAll(table => sink.Lists(table, catalog));
        if (isFirstRun)
        {
            foreach (var rule in sink.Rules.Tables)
            {
                var problems = listed
                    .Select(catalog.Describe)
                    .Where(rule.Matches)
                    .Select(table => sink.Rules.For(table)!.Problem)
                    .ToList();
                var fitsNoTable = problems.Count > 0 && !problems.Contains(null);
                if (fitsNoTable)
                    throw Invalid($"has a rule that does not fit. {problems[0]}");
            }
        }

        foreach (var table in listed)
        {
            var projection = sink.Rules.For(catalog.Describe(table));
            var why = sink.WhyPassedOver(table, catalog);
            var isNamed = sourceFilter.Names(table.Schema, table.Name) || sink.Filter?.Names(table.Schema, table.Name) == true;
            if (projection?.Problem is { } problem && (why is null || isNamed))
                throw Invalid($"has a rule that does not fit. {problem}");
            if (why is not null && isNamed)
                throw Invalid($"cannot take {table}. {why}");
            if (why is not null)
            {
                WarnOfPassingOver(sink, table, why, warnings);
            }
            else if (projection?.MergesRows == true)
            {
                warnings.Once(
                    $"The rules of the sink \"{sink.Name}\" hide the key of {table}, so different rows may get the same one. "
                    + "A hash would keep them apart.");
            }
        }

        CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"The sink \"{sink.Name}\" {problem}");
    }

    public static void WarnOfPassingOver(SinkRegistration sink, PublishedTable table, string why, WarningLog warnings) =>
        warnings.Once($"The sink \"{sink.Name}\" passes over {table} until it can take it. {why}");

    /// <summary>
    /// Warns of each table that has no rule, but has all the columns of a rule that hides some. When the former names of
    /// tables are not known, that is the only sign that a table was renamed and so lost its rule.
    /// </summary>
    public static void WarnOfLookAlikes(SinkRegistration sink, IEnumerable<Table> tables, WarningLog warnings)
    {
        var tablesWithoutRules = tables.Where(table => sink.Takes(table) && sink.Rules.For(table) is null);
        foreach (var table in tablesWithoutRules)
        {
            var rule = sink.Rules.Tables.Find(rule => rule.HiddenColumns.Any() && HasColumnsOf(rule, table));
            if (rule is null)
                continue;

            warnings.Once(
                $"The sink \"{sink.Name}\" hides {string.Join(", ", rule.HiddenColumns)} of {string.Join(", ", rule.Tables)}. "
                + $"{table} has the same, and is sent in clear. "
                + "If it holds the same data, add it to the rule's tables.");
        }
    }

    private static bool HasColumnsOf(TableRule rule, Table table) => rule.NamedColumns.All(name => table.Find(name) is not null);
}
