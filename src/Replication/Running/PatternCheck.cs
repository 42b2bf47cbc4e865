using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;

namespace CdcService.Replication.Running;

/// <summary>A table pattern that matches nothing is a mistake when it is new. Later it may only mean that a table is gone for a while.</summary>
internal static class PatternCheck
{
    public static async Task RunAsync(PipelineOptions options, BackfillState backfillState, WarningLog warnings, SourceDatabase database, IReadOnlyList<PublishedTable> captured, bool checksSource, CancellationToken cancellationToken)
    {
        // Each schema stands here as a table without a name, which only a lone star matches. So "shop.*" may wait for its first table.
        var all = await database.QueryAsync(
            """
            select (select nspname::text from pg_namespace where oid = relnamespace), relname::text from pg_class where relkind in ('r', 'p')
            union all select nspname::text, '' from pg_namespace
            """,
            [], row => (Schema: row.GetString(0), Name: row.GetString(1)), cancellationToken);
        List<(string, string)> capturable = [.. captured.Select(table => (table.Schema, table.Name)), .. all.Where(table => table.Name.Length == 0)];
        var accepted = new List<string>();
        Check("source.tables", checksSource ? options.Source.Tables : [], all, $"table in the database \"{database.Server.Database}\"");
        Check("source.filters", [.. options.Source.Filters.SelectMany(filter => filter.Tables)], capturable, "table that is captured");
        foreach (var sink in options.Sinks)
        {
            Check($"the tables of the sink \"{sink.Name}\"", sink.Tables ?? [], capturable, "table that is captured");
            Check($"a rule of the sink \"{sink.Name}\"", [.. sink.Rules.Tables.SelectMany(rule => rule.Tables)], capturable, "table that is captured");
        }


        backfillState.SetPatterns([.. accepted]);
        if (captured.Count == 0)
            warnings.Once($"No table is captured yet in the database \"{database.Server.Database}\".");

        void Check(string setting, IReadOnlyList<string> patterns, List<(string, string)> tables, string what)
        {
            accepted.AddRange(patterns.Select(pattern => $"{setting}: {pattern}"));
            var filter = new TableFilter(patterns);
            foreach (var pattern in filter.UnmatchedExclusions(all))
                warnings.Once($"{pattern} is excluded in {setting}, and there is no such table. Names match by exact case.");
            foreach (var pattern in filter.Unmatched(tables))
            {
                var problem = $"The pattern {pattern} in {setting} matches no {what}.";
                if (!backfillState.Patterns.Contains($"{setting}: {pattern}"))
                    throw new CdcException(CdcErrorKind.Configuration, $"{problem} Names match by exact case. Correct it, or create the table first.");
                warnings.Once(problem);
            }
        }
    }
}
