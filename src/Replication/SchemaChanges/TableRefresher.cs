using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>
/// Reads the tables that a look at the catalog found changed, publishes them as they should be, and has their copies planned.
/// </summary>
internal sealed class TableRefresher(
    SourceDatabase database, SourceOptions options, PipelineState state, Publications publications, PreparedSource source,
    SlotOwner owner, Repairs repairs, RepairPlanner planner, WarningLog warnings)
{
    // The tables that this poll has published. It is a field so that they are not forgotten when a look fails halfway.
    private readonly HashSet<uint> _added = [];
    private bool _hasLooked;

    public PublicationSet Publications => source.Publications;

    /// <summary>The tables that could not be published as they should be, and that the next look must read again.</summary>
    public HashSet<uint> Unsettled { get; private set; } = [];

    /// <summary>Returns false if a table has to wait to be published.</summary>
    /// <param name="look">The look.</param>
    /// <param name="scope">The tables to read. Null for all.</param>
    /// <param name="cancellationToken">Cancels the queries.</param>
    public async Task<bool> RefreshAsync(CatalogLook look, uint[]? scope, CancellationToken cancellationToken)
    {
        var reconciled = await publications.ReconcileAsync(database, source.Publications, scope, cancellationToken);
        _added.UnionWith(reconciled.Added);
        var read = await PublishedTableReader.ListAsync(database, source.Publications, scope, cancellationToken);

        // The catalog keeps what is loaded here, so a backlog can be decoded even after a table or its types are dropped.
        await state.Catalog.LoadAsync(database, read, cancellationToken);
        read.ForEach(table => PublicationWarnings.OfTable(table, warnings));
        ReportDueOnce();

        // Since the look, a table that was read may have taken the name of one that was not. If so, all tables are read.
        var unread = scope is null ? [] : KnownTablesOutside(scope.Concat(read.Select(table => table.Oid)));
        var readNames = read.Select(table => (table.Schema, table.Name));
        if (unread.IntersectBy(readNames, table => (table.Schema, table.Name)).Any())
            return await RefreshAsync(look, scope: null, cancellationToken);

        var changes = await TableChanges.FindAsync(database, state.Backfills, read, options.DdlTrigger, cancellationToken);
        var at = await database.MarkAsync(cancellationToken);
        planner.Plan([.. unread, .. read], changes, look, _added, at);
        _added.Clear();
        ReportPostponed(look, reconciled.Postponed);
        Unsettled = [.. reconciled.Postponed, .. reconciled.Refused];
        await owner.MarkAsync(source.Identity.SystemId, source.Identity.Epoch, cancellationToken);
        return reconciled.Postponed.Count == 0;
    }

    private List<PublishedTable> KnownTablesOutside(IEnumerable<uint> oids) =>
        [.. state.Backfills.Tables.Values.ExceptBy(oids, table => table.Oid)];

    private void ReportDueOnce()
    {
        if (_hasLooked)
            return;
        foreach (var (table, advice) in state.Backfills.ToSaved().AllDue())
            repairs.ReportDue(table, advice);
        _hasLooked = true;
    }

    private void ReportPostponed(CatalogLook look, IEnumerable<uint> postponed)
    {
        var name = postponed
            .Select(oid => look.Tables.Relations.GetValueOrDefault(oid)?.Name.Quoted())
            .FirstOrDefault();
        var wait = name is null ? null : $"Publishing {name} waits, most likely for another session's lock on it. The log has the cause.";
        database.Waits.Set(this, wait, isLogged: false);
    }
}
