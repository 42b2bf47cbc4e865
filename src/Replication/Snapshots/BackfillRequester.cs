using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>Checks a request for a backfill against the source, and leaves it in the state.</summary>
internal static class BackfillRequester
{
    /// <summary>Returns the tables that were asked for.</summary>
    public static async Task<List<string>> RequestAsync(
        PipelineOptions options, string[] patterns, string? sink, string? where, bool clears, ILogger logger, CancellationToken cancellationToken)
    {
        var sinks = options.Sinks.Where(candidate => sink is null || candidate.Name == sink).ToList();
        if (sinks.Count == 0)
            throw Invalid($"There is no sink \"{sink}\". The sinks are: {string.Join(", ", options.Sinks.Select(known => known.Name))}.");
        if (clears && where is not null)
            throw Invalid("--truncate with --where would remove the other rows from the sinks. Leave one of them out.");

        var filter = new TableFilter(patterns);
        await using var database = await SourceDatabase.ConnectAsync(options.Source.Connection, cancellationToken);
        await using var store = StateStore.For(options);
        var catalog = (await Checkpointer.LoadAsync(store)).Catalog;
        var tables = (await new Publications(options.Source, new Notices(logger), catalog).CapturedAsync(database, cancellationToken))
            .FindAll(table => filter.Matches(table.Schema, table.Name) && sinks.Exists(candidate => candidate.Takes(table, catalog)));
        if (filter.Unmatched(tables.Select(table => (table.Schema, table.Name))).FirstOrDefault() is { } unmatched)
            throw Invalid($"\"{unmatched}\" matches no table that is captured and goes to {(sink is null ? "a sink" : $"the sink \"{sink}\"")}. Check its spelling and case, and the lists of tables in the configuration.");
        if (where is not null && tables.Find(table => !table.HasKey()) is { } keyless)
            throw Invalid($"{keyless} has no key, so a sink would count the rows of a --where twice. Backfill the whole table.");
        foreach (var table in tables)
            await ReadAccess.RequireAsync(database, table, where, cancellationToken);

        await store.PostAsync(new BackfillRequest(StateJson.Version, [.. tables.Select(table => table.QuotedName())], sink, where, clears));
        return tables.ConvertAll(table => table.ToString());
    }

    private static CdcException Invalid(string message) => new(CdcErrorKind.Configuration, message);
}
