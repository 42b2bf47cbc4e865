using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>How one table differs from the last look at it.</summary>
/// <param name="Before">The table at the last look. Null if it was not published then.</param>
/// <param name="After">The table now.</param>
/// <param name="Changes">What is certainly wrong in its sinks.</param>
/// <param name="Emptied">The leaves that may have lost rows without an event.</param>
/// <param name="MayHaveHadRows">For a table that is new: whether anything was ever written to it.</param>
internal sealed record TableChanges(
    PublishedTable? Before, PublishedTable After, List<SilentChange> Changes, List<Leaf> Emptied, bool MayHaveHadRows)
{
    /// <summary>
    /// The leaves in <see cref="Emptied"/> that have pages, although no sink has been sent a row of them so far.
    /// They may have been loaded while they were unlogged.
    /// </summary>
    public uint[] Unsent { get; init; } = [];

    /// <summary>
    /// Compares the tables with those in the backfill state, and asks the server for what the catalog alone does not show.
    /// </summary>
    public static async Task<List<TableChanges>> FindAsync(
        SourceDatabase database,
        BackfillState backfillState,
        List<PublishedTable> tables,
        bool hasTrigger,
        CancellationToken cancellationToken)
    {
        var found = new List<TableChanges>();
        var copier = new ChunkCopier(database);
        var knownTypes = new Lazy<ILookup<uint, TypeShape>>(() => backfillState.Tables.Values
            .SelectMany(table => table.Types())
            .ToLookup(type => type.Oid));
        foreach (var table in tables)
        {
            var before = backfillState.Tables.GetValueOrDefault(table.Oid);
            if (before is null)
                found.Add(await OfNewTableAsync(table));
            else if (!table.IsSameAs(before))
                found.Add(await OfAlteredTableAsync(before, table));
        }

        return found;

        async Task<TableChanges> OfNewTableAsync(PublishedTable table)
        {
            // The first look has no horizon. Every table is new then, and none has a history to miss.
            var hasRows = backfillState.Horizon is not null
                && (Array.Exists(table.Leaves, WasRewritten) || await HasPagesAsync(table.Leaves.Select(leaf => leaf.Oid)));

            // A table that was streamed from its creation may have had its key converted since.
            var wasStreamed = backfillState.Horizon is not null && (hasTrigger || table.Membership == 0);
            List<Leaf> emptied = wasStreamed ? [.. table.Leaves.Where(WasRewritten)] : [];
            return new TableChanges(null, table, [], emptied, hasRows);
        }

        async Task<TableChanges> OfAlteredTableAsync(PublishedTable before, PublishedTable table)
        {
            var rewritten = SilentChange.RewrittenBetween(before, table);
            var onlyMoved = await RewriteProbe.OnlyMovedAsync(database, rewritten, backfillState.Horizon, cancellationToken);
            var changes = SilentChange.Between(before, table, onlyMoved, backfillState.Horizon).ToList();
            changes.AddRange(SilentChange.OfRenamedLabels(before, table, knownTypes));

            // Partitions that were attached empty have no rows to send.
            var attached = changes.Find(change => change.Partitions is not null);
            if (attached is not null && !await HasPagesAsync(attached.Partitions!))
                changes.Remove(attached);

            // In a publication of all tables, a table can be unlogged for a while. That rewrites it, as converting a column does.
            var canLoseRows = table.IsPartitioned() || (table.Membership == 0 && changes.Count == 0);
            var emptied = rewritten.FindAll(leaf => canLoseRows && !onlyMoved.Contains(leaf.Oid));
            var neverSent = backfillState.Locked(() => emptied.FindAll(leaf => !backfillState.Evidence.Written.ContainsKey(leaf.Oid)));
            var unsent = new List<uint>();
            foreach (var leaf in neverSent)
            {
                if (await HasPagesAsync([leaf.Oid]))
                    unsent.Add(leaf.Oid);
            }

            return new TableChanges(before, table, changes, emptied, MayHaveHadRows: false) { Unsent = [.. unsent] };
        }

        // A table's filenode equals its OID until it is first rewritten or truncated.
        static bool WasRewritten(Leaf leaf) => leaf.Filenode != leaf.Oid;

        // A table that another session has locked is taken to have pages, so that it does not hold up the other tables.
        async Task<bool> HasPagesAsync(IEnumerable<uint> leaves)
        {
            try
            {
                return await copier.MeasureAsync(leaves, cancellationToken) is [_, ..];
            }
            catch (Exception e) when (ErrorPolicy.IsLockConflict(e))
            {
                return true;
            }
        }
    }
}
