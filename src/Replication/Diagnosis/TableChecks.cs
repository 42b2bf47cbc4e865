using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Operations;
using CdcService.Replication.Running;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication.Diagnosis;

/// <summary>The doctor's checks of the publication and the tables.</summary>
internal sealed class TableChecks(
    PipelineOptions options, SourceDatabase database, PipelineState saved, CancellationToken cancellationToken)
{
    private readonly SourceOptions _source = options.Source;

    public async Task<IEnumerable<Finding>> PublicationAsync()
    {
        var warnings = new WarningLog(NullLogger.Instance);
        var wanted = new WantedTables(_source, warnings, saved.Catalog);
        var found = await new Publications(_source, warnings).FindAsync(database, cancellationToken);
        var findings = new List<Finding>();
        if (found is not null)
        {
            var omissions = new WarningLog(NullLogger.Instance);
            await PublicationWarnings.OfOperationsAsync(database, found, omissions, cancellationToken);
            findings.AddRange(WarningsOf("publication", omissions));
        }

        if (found is { IsOwned: false })
        {
            await wanted.ReportDifferenceAsync(database, found, scope: null, cancellationToken);
            var message = $"The publication \"{_source.Publication}\" is not this service's, and is used as it is.";
            findings.Add(new("publication", Verdict.Ok, message));
        }
        else
        {
            var tables = await wanted.ListAsync(database, scope: null, cancellationToken);
            foreach (var table in tables.Where(table => table.FilterMisfit is not null))
            {
                // Once the publication exists, a run only warns and leaves out a new table that a filter matches by a wildcard.
                var isPassedOver = found is not null && !table.IsNamedByFilter && !saved.Backfills.Tables.ContainsKey(table.Oid);
                findings.Add(new("publication", isPassedOver ? Verdict.Warning : Verdict.Failure, table.FilterMisfit!));
            }

            findings.AddRange(await RightsAsync(tables, mustCreate: found is null));
            foreach (var table in tables.Where(table => table.FilterHarm is not null))
                findings.Add(new("publication", Verdict.Failure, Publications.Harm(table).Message));
        }

        foreach (var orphan in await Tail.OrphansAsync(database, cancellationToken))
        {
            var warning = $"A cdc tail that was killed left a publication. Run DROP PUBLICATION IF EXISTS {orphan}, {orphan}_inserts;";
            findings.Add(new("publication", Verdict.Warning, warning));
        }

        // For someone else's publication, the warnings say how it differs from source.tables. For the service's own, they are
        // reported under the check of replica identities.
        var allIsWell = found is { IsOwned: false }
            ? new Finding("publication", Verdict.Ok, "It has the tables of source.tables.")
            : new Finding("identity", Verdict.Ok, "Each table has a replica identity.");
        findings.AddRange(WarningsOf(allIsWell.Check, warnings).DefaultIfEmpty(allIsWell));
        return findings;
    }

    /// <param name="described">Receives the captured tables, for the checks of the sinks.</param>
    public async Task<IEnumerable<Finding>> TablesAsync(List<Table> described)
    {
        var warnings = new WarningLog(NullLogger.Instance);
        var publications = new Publications(_source, warnings, saved.Catalog);
        var captured = await publications.CapturedAsync(database, cancellationToken);
        var published = await publications.FindAsync(database, cancellationToken);
        var checksSource = published?.IsOwned != false;
        await PatternCheck.RunAsync(options, saved.Backfills, warnings, database, captured, checksSource, cancellationToken);
        await saved.Catalog.LoadAsync(database, captured, cancellationToken);
        described.AddRange(captured.Select(saved.Catalog.Describe));
        foreach (var sink in options.Sinks)
            RuleCheck.Run(sink, _source, captured, saved.Catalog, isFirstRun: saved.LastSaved is null, warnings);
        foreach (var table in captured)
            PublicationWarnings.OfTable(table, warnings);

        var findings = new List<Finding>();
        var copied = captured.FindAll(IsReadForAnySink);
        foreach (var table in await ReadAccess.DoubtfulAsync(database, copied, cancellationToken))
            findings.AddRange(await Finding.TryAsync("tables", () => RequireReadableAsync(table)));
        findings.AddRange(WarningsOf("tables", warnings));
        findings = [.. findings.DefaultIfEmpty(new("tables", Verdict.Ok, $"{captured.Count} table(s) are captured."))];
        foreach (var document in options.Documents)
            findings.AddRange(await Finding.TryAsync("documents", () => CheckDocumentAsync(document)));
        return findings;

        async Task<IEnumerable<Finding>> CheckDocumentAsync(DocumentNode document)
        {
            var plan = await DocumentCheck.PlanAsync(document, options.Sinks, database, captured, saved.Catalog, cancellationToken);
            described.Add(plan.Table);
            return plan.UnindexedJoins()
                .Select(warning => new Finding("documents", Verdict.Warning, warning))
                .DefaultIfEmpty(new("documents", Verdict.Ok, $"The document \"{plan.Name}\" can be rendered and followed."));
        }

        bool IsReadForAnySink(PublishedTable table) => options.Sinks.Any(sink => ReadsRows(sink) && sink.Takes(table, saved.Catalog));

        async Task<IEnumerable<Finding>> RequireReadableAsync(PublishedTable table)
        {
            await ReadAccess.RequireAsync(database, table, where: null, cancellationToken);
            return [];
        }
    }

    public async Task<IEnumerable<Finding>> DdlTriggerAsync()
    {
        var trigger = new DdlTrigger(database, _source);
        var publications = await new Publications(_source, new WarningLog(NullLogger.Instance)).FindAsync(database, cancellationToken);
        var isOwned = publications?.IsOwned != false;
        var isCurrent = await trigger.CheckAsync(isOwned, cancellationToken);
        if (_source.DdlTrigger)
        {
            var found = isCurrent ? "The event trigger is installed." : "The next run installs the event trigger.";
            return [new("ddl_trigger", Verdict.Ok, found)];
        }

        const string Offer = "The role may create an event trigger. With \"ddlTrigger\": true in source, "
            + "a new table is captured from its first change, and dropping a key never blocks updates.";
        var canOffer = isOwned && await trigger.MayBeInstalledAsync(cancellationToken);
        return canOffer ? [new("ddl_trigger", Verdict.Ok, Offer)] : [];
    }

    private static IEnumerable<Finding> WarningsOf(string check, WarningLog log) =>
        log.Given.Select(notice => new Finding(check, Verdict.Warning, notice));

    /// <summary>
    /// Whether cdc selects rows from the tables for this sink. With snapshots turned off, it does so only to fetch unchanged values.
    /// </summary>
    private bool ReadsRows(SinkRegistration sink) => _source.Snapshot != SnapshotMode.Never || sink.Unchanged != UnchangedValues.Omit;

    private async Task<IEnumerable<Finding>> RightsAsync(List<CandidateTable> tables, bool mustCreate)
    {
        var advice = await PublicationRights.AdviceAsync(database, _source, tables, mustCreate, cancellationToken);
        var found = mustCreate
            ? $"The first run creates the publication \"{_source.Publication}\"."
            : $"The publication \"{_source.Publication}\" is this service's.";
        var otherwise = mustCreate ? Verdict.Failure : Verdict.Warning;
        return [Finding.Of("publication", advice is null, found, $"The role may not publish the tables. {advice}", otherwise)];
    }
}
