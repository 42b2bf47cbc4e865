using CdcService.Replication;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>An index that is ready for one shape of a table, and how its documents are written.</summary>
/// <param name="Name">The name that requests use, which may be an alias.</param>
/// <param name="PhysicalName">The one index behind that name.</param>
/// <param name="Routing">The key column that chooses the shard.</param>
/// <param name="Pipeline">The ingest pipeline that requests name.</param>
/// <param name="Source">What the index keeps of a document.</param>
/// <param name="Json">Writes the table's rows.</param>
internal sealed record IndexTarget(
    string Name, string PhysicalName, string? Routing, string? Pipeline, KeptSource Source, DocumentJson Json)
{
    public DocumentAddress AddressOf(Row key) =>
        new(Name, DocumentIds.Of(key), Routing is null ? null : DocumentIds.RoutingOf(key, Routing));

    /// <summary>Whether a change's key lacks the routing column, as that of a document from before the key was altered does.</summary>
    public bool CannotRoute(Change change) =>
        Routing is not null && !DocumentKey.Require(change).Any(value => value.Column.Name == Routing);
}
