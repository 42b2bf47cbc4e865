using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Joins;
using CdcService.Replication.Monitoring;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;

namespace CdcService.Replication.Documents;

/// <summary>Keeps the documents' plans current, and has each sink sent the documents that are new or have changed for it.</summary>
internal sealed class DocumentTracker(PipelineOptions options, PipelineState state, SourceDatabase database, WarningLog warnings)
{
    /// <summary>Whether each document's plan is of the tables as they were last seen, or cannot be.</summary>
    public bool IsCurrent => state.Documents.Plans.All(plan => state.Documents.ProblemOf(plan.Name) is not null || IsOfLastLook(plan));

    private BackfillState Backfills => state.Backfills;

    private IEnumerable<DocumentNode> Taken =>
        options.Documents.Where(document => options.Sinks.Any(sink => sink.ListsDocument(document.Name)));

    /// <summary>Plans each document that has no plan, or whose tables have changed.</summary>
    /// <exception cref="CdcException">A document that has had no plan in this run does not fit.</exception>
    public async Task LookAsync(CancellationToken cancellationToken)
    {
        var (stale, published) = Backfills.Locked(() => (Backfills.Documents.StaleTables.ToHashSet(), Backfills.Tables));
        foreach (var document in Taken)
        {
            var plan = state.Documents.Find(document.Name);
            var wasBroken = state.Documents.ProblemOf(document.Name) is not null;
            if (!wasBroken && plan is not null && IsOfLastLook(plan))
                continue;
            if (await TryPlanAsync(document, [.. published.Values], isFirst: plan is null, cancellationToken) is not { } fresh)
                continue;

            // Changes of the tables may have been passed over while the document did not fit them.
            var isStale = wasBroken || fresh.Nodes.Any(node => stale.Contains(node.Source.Oid));
            Backfills.Update(() =>
            {
                state.Documents.Set(fresh);
                foreach (var sink in options.Sinks.Where(sink => sink.ListsDocument(fresh.Name)))
                    Reconcile(sink, fresh, isStale, isAtStart: plan is null);
            });
        }

        if (stale.Count > 0)
            Backfills.Update(() => Backfills.Documents.StaleTables.ExceptWith(stale));
        ForgetUntaken();
    }

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            var planned = Backfills.Planned.Next;
            await LookAsync(cancellationToken);
            var isBroken = Taken.Any(document => state.Documents.ProblemOf(document.Name) is not null);
            await (isBroken ? Task.Delay(options.Source.PollInterval, cancellationToken) : planned.WaitAsync(cancellationToken));
        }
    }

    private bool IsOfLastLook(DocumentPlan plan) => Backfills.Locked(() => plan.Nodes.All(node =>
        ReferenceEquals(Backfills.Tables.GetValueOrDefault(node.Source.Oid), node.Source)
        && !Backfills.Documents.StaleTables.Contains(node.Source.Oid)));

    private async Task<DocumentPlan?> TryPlanAsync(
        DocumentNode document, List<PublishedTable> published, bool isFirst, CancellationToken cancellationToken)
    {
        try
        {
            var plan = await DocumentCheck.PlanAsync(document, options.Sinks, database, published, state.Catalog, cancellationToken);
            foreach (var warning in plan.UnindexedJoins())
                warnings.Once(warning);
            return plan;
        }
        catch (Exception e) when (!isFirst && (e is CdcException { Kind: CdcErrorKind.Configuration } || ErrorPolicy.IsLockConflict(e)))
        {
            // Only the sinks of this document wait. The mark is saved, so that they are repaired even after a restart.
            state.Documents.SetProblem(document.Name, e.Message);
            Backfills.UpdateIf(() => MarkUnknown(document.Name));
            return null;
        }
    }

    private bool MarkUnknown(string name)
    {
        var marked = options.Sinks
            .Select(sink => Backfills.Documents.Of(sink.Name))
            .Where(documents => documents.GetValueOrDefault(name)?.Signature is [_, ..])
            .ToList();
        marked.ForEach(documents => documents[name] = new SavedDocument(Signature: "", Jobs: []));
        return marked.Count > 0;
    }

    private void Reconcile(SinkRegistration sink, DocumentPlan plan, bool isStale, bool isAtStart)
    {
        var documents = Backfills.Documents;
        var known = documents.Of(sink.Name).GetValueOrDefault(plan.Name);
        if (known?.Signature == plan.Signature && !isStale)
            return;
        documents.Of(sink.Name)[plan.Name] = new SavedDocument(plan.Signature, Jobs: []);
        if (known?.Jobs.Any(job => job.Clears) == true)
        {
            documents.Add(sink.Name, plan.Name, new DocumentJob(Clears: true, IsFirst: true));
            return;
        }

        if (known is null || known.Signature == SavedDocument.Stale.Signature)
        {
            if (options.Source.Snapshot != SnapshotMode.Never && !sink.Rules.Skips(Operation.Read, plan.Table))
                documents.Add(sink.Name, plan.Name, new DocumentJob(Clears: known is not null, IsFirst: true));
            return;
        }

        // A definition can change only between runs. The reindex sends every document, to the live index too.
        var cause = $"The document \"{plan.Name}\" or its tables have changed.";
        var mayReindex = isAtStart && known.Signature != plan.Signature && options.Source is { CopiesAllRows: true, AutoBackfill: true };
        if (mayReindex && Reindexing.Start(state, sink, cause) is null)
            return;

        // Sending every document replaces those that there are. Only a comparison finds those whose roots are gone.
        warnings.Logger.Resyncing(plan.Table.ToString(), "its definition or its tables have changed");
        documents.Add(sink.Name, plan.Name, new DocumentJob());
        if (sink.Reader is not null)
            Backfills.SetResync(sink.Name, new ResyncJob(cause));
        else
            warnings.Once($"If DDL has removed roots, \"{sink.Name}\" is not told. Then run: cdc backfill --truncate {plan.Table}");
    }

    /// <summary>A document that comes back to a sink has missed changes, so its record stays, as unknown.</summary>
    private void ForgetUntaken() => Backfills.UpdateIf(() =>
    {
        var hasChanged = false;
        foreach (var sink in options.Sinks)
        {
            var documents = Backfills.Documents.Of(sink.Name);
            foreach (var (name, known) in documents.Where(each => !Taken.Any(document => IsTaken(sink, document, each.Key))).ToList())
            {
                documents[name] = new SavedDocument(Signature: "", Jobs: []);
                hasChanged |= known is not { Signature: "", Jobs: [] };
            }
        }

        return hasChanged;

        static bool IsTaken(SinkRegistration sink, DocumentNode document, string name) => document.Name == name && sink.ListsDocument(name);
    });
}
