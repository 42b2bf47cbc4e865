using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Joins;
using CdcService.Replication.Rules;

namespace CdcService.Replication.SinkContract;

/// <summary>Plans the documents that some sink takes, and checks that each of those sinks can take them.</summary>
internal static class DocumentCheck
{
    /// <exception cref="CdcException">The document does not fit the tables, or a sink.</exception>
    public static async Task<DocumentPlan> PlanAsync(
        DocumentNode document, IEnumerable<SinkRegistration> sinks, SourceDatabase database, IReadOnlyList<PublishedTable> published,
        TableCatalog catalog, CancellationToken cancellationToken)
    {
        var plan = await DocumentPlanner.PlanAsync(document, database, published, catalog, cancellationToken);
        foreach (var sink in sinks.Where(sink => sink.ListsDocument(plan.Name)))
        {
            if ((sink.Rules.For(plan.Table)?.Problem ?? sink.WhyPassedOver(plan.Table) ?? WhyRefused(sink, plan)) is { } why)
                throw new CdcException(CdcErrorKind.Configuration, $"The sink \"{sink.Name}\" cannot take {plan.Table}. {why}");
        }

        return plan;
    }

    private static string? WhyRefused(SinkRegistration sink, DocumentPlan plan)
    {
        if (sink.CountsTransactions)
            return "It counts the events of each transaction, and a document belongs to none. Give the documents to another sink.";
        foreach (var node in plan.Nodes)
        {
            var hidden = node.Shown.FirstOrDefault(column => Hides(sink, node.Table, column) && !IsHiddenAgain(node, column));
            if (hidden is not null)
            {
                return $"Its rules hide the column \"{hidden}\" of {node}, which \"{node.Definition.Name}\" would show. "
                    + "List that node's columns without it.";
            }
        }

        return null;

        // The root's columns are columns of the document's own table too, which can have rules.
        bool IsHiddenAgain(JoinNode node, Column column) => node.Parent is null && Hides(sink, plan.Table, plan.Table.Find(column.Name)!);
    }

    private static bool Hides(SinkRegistration sink, Table table, Column column)
    {
        var names = ColumnNames.Of(column).ToList();
        return sink.Rules.Tables.Exists(rule =>
            rule.Matches(table) && (rule.HiddenColumns.Any(names.Contains) || rule.Columns?.Any(names.Contains) == false));
    }
}
