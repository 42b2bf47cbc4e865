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
internal sealed class TableChecks(PipelineOptions options, SourceDatabase database, PipelineState saved, CancellationToken cancellationToken)
{
    private readonly SourceOptions _source = options.Source;

    public async Task<IEnumerable<Finding>> PublicationAsync()
    {
        var warnings = new WarningLog(NullLogger.Instance);
        var (wanted, found) = (new WantedTables(_source, warnings, saved.Catalog), await new Publications(_source, warnings).FindAsync(database, cancellationToken));
        var findings = new List<Finding>();
        if (found is not null)
        {
            var omissions = new WarningLog(NullLogger.Instance);
            await PublicationWarnings.OfOperationsAsync(database, found, omissions, cancellationToken);
            findings.AddRange(omissions.Given.Select(notice => new Finding("publication", Verdict.Warning, notice)));
        }

        if (found is { IsOwned: false })
        {
            await wanted.ReportDifferenceAsync(database, found, scope: null, cancellationToken);
            findings.Add(new("publication", Verdict.Ok, $"The publication \"{_source.Publication}\" is not this service's, and is used as it is."));
        }
        else
        {
            var tables = await wanted.ListAsync(database, scope: null, cancellationToken);
            foreach (var table in tables.Where(table => table.FilterMisfit is not null))
            {
                var isPassedOver = found is not null && !table.IsNamedByFilter && !saved.Backfills.Tables.ContainsKey(table.Oid);
                findings.Add(new("publication", isPassedOver ? Verdict.Warning : Verdict.Failure, table.FilterMisfit!));
            }

            findings.AddRange(await RightsAsync(tables, mustCreate: found is null));
            findings.AddRange(tables.Where(table => table.FilterHarm is not null).Select(table => new Finding("publication", Verdict.Failure, Publications.Harm(table).Message)));
        }

        foreach (var orphan in await Tail.OrphansAsync(database, cancellationToken))
            findings.Add(new("publication", Verdict.Warning, $"A cdc tail that was killed left a publication. Run DROP PUBLICATION IF EXISTS {orphan}, {orphan}_inserts;"));
        var (check, fine) = found is { IsOwned: false } ? ("publication", "It has the tables of source.tables.") : ("identity", "Each table has a replica identity.");
        return [.. findings, .. warnings.Given.Select(notice => new Finding(check, Verdict.Warning, notice)).DefaultIfEmpty(new Finding(check, Verdict.Ok, fine))];
    }

    public async Task<IEnumerable<Finding>> TablesAsync()
    {
        var warnings = new WarningLog(NullLogger.Instance);
        var publications = new Publications(_source, warnings, saved.Catalog);
        var captured = await publications.CapturedAsync(database, cancellationToken);
        var findings = new List<Finding>();
        await PatternCheck.RunAsync(options, saved.Backfills, warnings, database, captured, checksSource: (await publications.FindAsync(database, cancellationToken))?.IsOwned != false, cancellationToken);
        await saved.Catalog.LoadAsync(database, captured, cancellationToken);
        foreach (var sink in options.Sinks)
            RuleCheck.Run(sink, _source, captured, saved.Catalog, isFirstRun: saved.LastSaved is null, warnings);
        captured.ForEach(table => PublicationWarnings.OfTable(table, warnings));
        var copied = captured.FindAll(table => options.Sinks.Any(sink => ReadsRows(sink) && sink.Takes(table, saved.Catalog)));
        foreach (var table in await ReadAccess.DoubtfulAsync(database, copied, cancellationToken))
        {
            findings.AddRange(await Finding.TryAsync("tables", async () =>
            {
                await ReadAccess.RequireAsync(database, table, where: null, cancellationToken);
                return [];
            }));
        }

        findings.AddRange(warnings.Given.Select(notice => new Finding("tables", Verdict.Warning, notice)));
        return findings.DefaultIfEmpty(new("tables", Verdict.Ok, $"{captured.Count} table(s) are captured."));
    }

    public async Task<IEnumerable<Finding>> DdlTriggerAsync()
    {
        var trigger = new DdlTrigger(database, _source);
        var publications = await new Publications(_source, new WarningLog(NullLogger.Instance)).FindAsync(database, cancellationToken);
        var isOwned = publications?.IsOwned != false;
        var isCurrent = await trigger.CheckAsync(isOwned, cancellationToken);
        if (_source.DdlTrigger)
            return [new("ddl_trigger", Verdict.Ok, isCurrent ? "The event trigger is installed." : "The next run installs the event trigger.")];
        const string Offer = "The role may create an event trigger. With \"ddlTrigger\": true in source, a new table is captured from its first change, and dropping a key never blocks updates.";
        return isOwned && await trigger.MayBeInstalledAsync(cancellationToken) ? [new("ddl_trigger", Verdict.Ok, Offer)] : [];
    }

    /// <summary>Without snapshots, only a sink that fetches unchanged values reads from the tables.</summary>
    private bool ReadsRows(SinkRegistration sink) => _source.Snapshot == SnapshotMode.Initial || sink.Unchanged != UnchangedValues.Omit;

    private async Task<IEnumerable<Finding>> RightsAsync(List<CandidateTable> tables, bool mustCreate)
    {
        var advice = await PublicationRights.AdviceAsync(database, _source, tables, mustCreate, cancellationToken);
        var found = mustCreate ? $"The first run creates the publication \"{_source.Publication}\"." : $"The publication \"{_source.Publication}\" is this service's.";
        return [Finding.Of("publication", advice is null, found, $"The role may not publish the tables. {advice}", mustCreate ? Verdict.Failure : Verdict.Warning)];
    }
}
