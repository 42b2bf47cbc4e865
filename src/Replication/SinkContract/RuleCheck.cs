using CdcService.Replication.Catalog;
using CdcService.Replication.Monitoring;

namespace CdcService.Replication.SinkContract;

/// <summary>Finds at the start what would otherwise stop a sink at a table's first change.</summary>
internal static class RuleCheck
{
    /// <summary>A table that the sink cannot take is an error if a list has it by name, and otherwise a warning.</summary>
    /// <param name="sink">The sink.</param>
    /// <param name="source">Has the other list.</param>
    /// <param name="tables">The captured tables, which the catalog knows.</param>
    /// <param name="catalog">The catalog.</param>
    /// <param name="isFirstRun">Then a rule that fits none of its tables is a mistake, even if it has them by a wildcard.</param>
    /// <param name="warnings">Gets the warnings.</param>
    public static void Run(SinkRegistration sink, SourceOptions source, List<PublishedTable> tables, TableCatalog catalog, bool isFirstRun, WarningLog warnings)
    {
        var sourceFilter = new TableFilter(source.Tables);
        var listed = tables.FindAll(table => sink.Lists(table, catalog));
        foreach (var rule in sink.Rules.Tables.Where(_ => isFirstRun))
        {
            var problems = listed.Select(catalog.Describe).Where(rule.Matches).Select(table => sink.Rules.For(table)!.Problem).ToList();
            if (problems is [{ } problem, ..] && !problems.Contains(null))
                throw Invalid($"has a rule that does not fit. {problem}");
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
                WarnOfPassingOver(sink, table, why, warnings);
            else if (projection?.MergesRows == true)
                warnings.Once($"The rules of the sink \"{sink.Name}\" hide the key of {table}, so different rows may get the same one. A hash would keep them apart.");
        }

        CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"The sink \"{sink.Name}\" {problem}");
    }

    public static void WarnOfPassingOver(SinkRegistration sink, PublishedTable table, string why, WarningLog warnings) =>
        warnings.Once($"The sink \"{sink.Name}\" passes over {table} until it can take it. {why}");

    /// <summary>With no memory of earlier names, a table that was renamed away from its rule can be known only by its columns.</summary>
    public static void WarnOfLookAlikes(SinkRegistration sink, IEnumerable<Table> tables, WarningLog warnings)
    {
        foreach (var table in tables.Where(table => sink.Takes(table) && sink.Rules.For(table) is null))
        {
            if (sink.Rules.Tables.Find(rule => rule.HiddenColumns.Any() && rule.NamedColumns.All(name => table.Find(name) is not null)) is not { } rule)
                continue;
            warnings.Once(
                $"The sink \"{sink.Name}\" hides {string.Join(", ", rule.HiddenColumns)} of {string.Join(", ", rule.Tables)}. {table} has the same, and is sent in clear. "
                + "If it holds the same data, add it to the rule's tables.");
        }
    }
}
