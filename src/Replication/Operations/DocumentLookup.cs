using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Joins;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Operations;

/// <summary>Renders one document, as it is now and before any sink's rules.</summary>
internal static class DocumentLookup
{
    /// <summary>Returns its JSON, or null if there is no such document.</summary>
    public static async Task<string?> FindAsync(
        PipelineOptions options, string name, IReadOnlyList<string> key, ILogger logger, CancellationToken cancellationToken)
    {
        var names = string.Join(", ", options.Documents.Select(document => document.Name).DefaultIfEmpty("none"));
        var document = options.Documents.FirstOrDefault(document => document.Name == name)
            ?? throw Invalid($"There is no document \"{name}\". The configuration has: {names}.");
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        var captured = await new Publications(options.Source, new WarningLog(logger)).CapturedAsync(database, cancellationToken);
        var catalog = new TableCatalog(new TypeCatalog([]), []);
        var plan = await DocumentPlanner.PlanAsync(document, database, captured, catalog, cancellationToken);
        if (key.Count != plan.Table.Key.Length || key.Any(value => value.Contains('\0')))
            throw Invalid($"The key of {plan.Table} is {string.Join(", ", plan.Table.KeyColumns)}. Give one value for each, in order.");

        string? json = null;
        try
        {
            await DocumentReader.RenderAsync(database, plan, plan.Sql.Above(plan.Root, [RowKey.Of(key)]), Keep, cancellationToken);
        }
        catch (PostgresException e) when (DocumentReader.IsOfValue(e))
        {
            throw Invalid($"That is no key of {plan.Table}: {e.MessageText}.");
        }

        return json;

        ValueTask Keep(ChangeBuffer rows)
        {
            json = new Change(rows, 0).After!.Value.ToString();
            return default;
        }
    }

    private static CdcException Invalid(string message) => new(CdcErrorKind.Configuration, message);
}
