using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Joins;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Requests;

/// <summary>Checks a request for a backfill against the source, and leaves it in the state.</summary>
internal static class BackfillRequester
{
    /// <summary>Lists the tables that a backfill can be asked for.</summary>
    public static async Task<List<(string, string)>> ListAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        var captured = await new Publications(options.Source, new WarningLog(logger)).CapturedAsync(database, cancellationToken);
        return captured
            .Where(table => options.Sinks.Any(sink => sink.Filter?.Matches(table.Schema, table.Name) != false))
            .Select(table => (table.Schema, table.Name))
            .ToList();
    }

    /// <summary>Returns the tables that were asked for.</summary>
    public static async Task<List<string>> RequestAsync(
        PipelineOptions options,
        string[] patterns,
        string? sink,
        string? where,
        bool clears,
        ILogger logger,
        CancellationToken cancellationToken)
    {
        var sinks = options.Sinks.Where(candidate => sink is null || candidate.Name == sink).ToList();
        if (sinks.Count == 0)
        {
            var sinkNames = string.Join(", ", options.Sinks.Select(known => known.Name));
            throw Invalid($"There is no sink \"{sink}\". The sinks are: {sinkNames}.");
        }

        if (clears && where is not null)
            throw Invalid("--truncate with --where would remove the other rows from the sinks. Leave one of them out.");

        var filter = new TableFilter(patterns);
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        await using var store = options.OpenState();
        var saved = await PipelineState.LoadAsync(store);
        var catalog = saved.Catalog;
        var publications = new Publications(options.Source, new WarningLog(logger), catalog);
        var captured = await publications.CapturedAsync(database, cancellationToken);
        var tables = captured.FindAll(table => filter.Matches(table.Schema, table.Name));
        await catalog.LoadAsync(database, tables, cancellationToken);
        tables.RemoveAll(table => !sinks.Exists(candidate => candidate.Takes(table, catalog)));

        // With --truncate, a pattern can also match a name that no table has any more, to remove the sinks' rows under it.
        var gone = sinks
            .Where(_ => clears)
            .SelectMany(candidate => saved.Backfills.Names.GoneFrom(candidate.Name).Keys)
            .Select(TableName.Parse)
            .Where(name => filter.Matches(name.Schema, name.Name));

        // As for sinks, only a pattern that names their schema includes documents.
        var asked = new SinkRegistration("", _ => default) { Tables = patterns };
        var documents = options.Documents
            .Where(document => asked.ListsDocument(document.Name) && sinks.Exists(candidate => candidate.ListsDocument(document.Name)))
            .ToList();
        var names = tables
            .Select(table => new TableName(table.Schema, table.Name))
            .Union(gone)
            .Union(documents.Select(document => new TableName(DocumentNode.Schema, document.Name)))
            .ToList();
        if (filter.Unmatched(names.Select(name => (name.Schema, name.Name))).FirstOrDefault() is { } unmatched)
        {
            var target = sink is null ? "a sink" : $"the sink \"{sink}\"";
            throw Invalid(
                $"\"{unmatched}\" matches no table that is captured and goes to {target}. "
                + "Check its spelling and case, and the lists of tables in the configuration.");
        }

        if (where is not null && tables.Find(table => !table.HasKey()) is { } keyless)
            throw Invalid($"{keyless} has no key, so a sink would count the rows of a --where twice. Backfill the whole table.");

        // A condition is tried on every table. Without one, only the tables that may not be readable need a probe.
        var toProbe = where is null ? await ReadAccess.DoubtfulAsync(database, tables, cancellationToken) : tables;
        foreach (var table in toProbe)
            await ReadAccess.RequireAsync(database, table, where, cancellationToken);

        foreach (var document in documents.Where(_ => where is not null))
        {
            var plan = await DocumentPlanner.PlanAsync(document, database, captured, catalog, cancellationToken);
            await DocumentReader.KeysAsync(database, plan, $"{where}\n", after: null, limit: 0, cancellationToken);
        }

        await store.PostAsync(new BackfillRequest(StateJson.Version, [.. names.Select(name => name.Quoted())], sink, where, clears));
        return names.ConvertAll(name => $"{name.Schema}.{name.Name}");
    }

    private static CdcException Invalid(string message) => new(CdcErrorKind.Configuration, message);
}
