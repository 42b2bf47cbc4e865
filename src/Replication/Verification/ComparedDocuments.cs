using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Joins;
using CdcService.Replication.ReadBack;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;

namespace CdcService.Replication.Verification;

/// <summary>Which of a sink's joined documents a comparison takes, and which it must skip.</summary>
internal static class ComparedDocuments
{
    /// <summary>Plans the sink's documents in <paramref name="state"/>, and adds them to the compared tables.</summary>
    public static async Task AddAsync(
        PipelineOptions options, SinkRegistration sink, SourceDatabase database, PublicationSet publications, PipelineState state,
        List<ComparedTable> tables, CancellationToken cancellationToken)
    {
        if (!sink.MayTakeDocuments)
            return;
        var published = await PublishedTableReader.ListAsync(database, publications, cancellationToken);
        foreach (var document in options.Documents.Where(document => sink.ListsDocument(document.Name)))
        {
            var plan = await DocumentCheck.PlanAsync(document, [sink], database, published, state.Catalog, cancellationToken);
            state.Documents.Set(plan);
            tables.Add(new ComparedTable(tables.Count, source: null, sink.Rules.For(plan.Table)?.Table ?? plan.Table, plan.Table)
            {
                Document = plan,
                Skipped = sink.Rules.WhyNotAMirror(plan.Table),
            });
        }
    }

    public static void SkipChanging(List<ComparedTable> tables, DocumentPlan plan) =>
        tables.Find(table => table.Document == plan)!.Skipped ??= "Many of its documents are changing. Verify again when that has ended.";

    /// <summary>The stream cannot say which documents a job has reached, or which a new plan has changed.</summary>
    public static void SkipUnsettled(string sink, List<ComparedTable> tables, SavedBackfillState before, SavedBackfillState after)
    {
        foreach (var table in tables)
        {
            if (table.Document is not { } plan)
                continue;
            SavedDocument?[] records = [RecordIn(before), RecordIn(after)];
            if (Array.Exists(records, record => record?.Signature != plan.Signature))
                table.Skipped ??= "It is new or has changed, and the service has not seen that yet. Verify again when it has.";
            else if (Array.Exists(records, record => record!.Jobs.Length > 0))
                table.Skipped ??= "It is being sent. Verify again when that has ended.";

            SavedDocument? RecordIn(SavedBackfillState state) => state.Documents?.GetValueOrDefault(sink)?.GetValueOrDefault(plan.Name);
        }
    }
}
