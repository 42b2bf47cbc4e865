using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;

namespace CdcService.Replication.Running;

/// <summary>
/// Checks that the configuration's table patterns match something. A new pattern that matches nothing is a mistake. One
/// that an earlier run accepted gets only a warning, since its table may just be gone for a while.
/// </summary>
internal static class PatternCheck
{
    // Each schema is also listed as a table with an empty name, which only a lone star matches. So "shop.*" is accepted
    // before the schema has its first table.
    private const string TablesAndSchemasSql = """
        select (select nspname::text from pg_namespace where oid = relnamespace), relname::text from pg_class where relkind in ('r', 'p')
        union all select nspname::text, '' from pg_namespace
        """;

    public static async Task RunAsync(
        PipelineOptions options, BackfillState backfillState, WarningLog warnings, SourceDatabase database,
        IReadOnlyList<PublishedTable> captured, bool checksSource, CancellationToken cancellationToken)
    {
        var all = await database.QueryAsync(
            TablesAndSchemasSql, [], row => (Schema: row.GetString(0), Name: row.GetString(1)), cancellationToken);
        var capturedNames = captured.Select(table => (table.Schema, table.Name));
        var schemas = all.Where(table => table.Name.Length == 0);
        var documents = options.Documents.Select(document => (DocumentNode.Schema, document.Name));
        List<(string, string)> capturable = [.. capturedNames, .. schemas, .. documents];
        var accepted = new List<string>();

        var sourcePatterns = checksSource ? options.Source.Tables : [];
        Check("source.tables", sourcePatterns, all, $"table in the database \"{database.Server.Database}\"");
        var filterPatterns = options.Source.Filters.SelectMany(filter => filter.Tables).ToList();
        Check("source.filters", filterPatterns, capturable, "table that is captured");
        foreach (var sink in options.Sinks)
        {
            Check($"the tables of the sink \"{sink.Name}\"", sink.Tables ?? [], capturable, "table that is captured");
            var rulePatterns = sink.Rules.Tables.SelectMany(rule => rule.Tables).ToList();
            Check($"a rule of the sink \"{sink.Name}\"", rulePatterns, capturable, "table that is captured");
        }

        backfillState.SetPatterns([.. accepted]);
        if (captured.Count == 0)
            warnings.Once($"No table is captured yet in the database \"{database.Server.Database}\".");

        void Check(string setting, IReadOnlyList<string> patterns, List<(string, string)> tables, string what)
        {
            accepted.AddRange(patterns.Select(pattern => $"{setting}: {pattern}"));
            var filter = new TableFilter(patterns);
            foreach (var pattern in filter.UnmatchedExclusions(all.Concat(documents)))
                warnings.Once($"{pattern} is excluded in {setting}, and there is no such table. Names match by exact case.");
            foreach (var pattern in filter.Unmatched(tables))
            {
                var problem = $"The pattern {pattern} in {setting} matches no {what}.";
                var isNew = !backfillState.Patterns.Contains($"{setting}: {pattern}");
                if (isNew)
                {
                    throw new CdcException(
                        CdcErrorKind.Configuration, $"{problem} Names match by exact case. Correct it, or create the table first.");
                }

                warnings.Once(problem);
            }
        }
    }
}
