using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>How one table differs from the last look at it.</summary>
/// <param name="Before">Null if it was not published then.</param>
/// <param name="After">The table now.</param>
/// <param name="Changes">What its sinks have wrong for certain.</param>
/// <param name="Emptied">The leaves that may have lost rows without an event.</param>
/// <param name="MayHaveHadRows">For a table that is new: whether anything was ever written to it.</param>
internal sealed record TableChanges(PublishedTable? Before, PublishedTable After, List<SilentChange> Changes, List<Leaf> Emptied, bool MayHaveHadRows)
{
    /// <summary>Those of <see cref="Emptied"/> that have pages, though no sink was sent a row of them so far. They may have been loaded while unlogged.</summary>
    public uint[] Unsent { get; init; } = [];

    /// <summary>Compares the tables with the backfill state's, and asks the server for what the catalog alone does not show.</summary>
    public static async Task<List<TableChanges>> FindAsync(SourceDatabase database, BackfillState backfillState, List<PublishedTable> tables, bool hasTrigger, CancellationToken cancellationToken)
    {
        var found = new List<TableChanges>();
        var copier = new ChunkCopier(database);
        var knownTypes = new Lazy<ILookup<uint, TypeShape>>(() => backfillState.Tables.Values.SelectMany(table => table.Types()).ToLookup(type => type.Oid));
        foreach (var table in tables)
        {
            var before = backfillState.Tables.GetValueOrDefault(table.Oid);
            if (before is null)
            {
                // At the first look every table is new, and none has a history to miss.
                var hasRows = backfillState.Horizon is not null && (Array.Exists(table.Leaves, leaf => leaf.Filenode != leaf.Oid) || await HasPagesAsync(table.Leaves.Select(leaf => leaf.Oid)));

                // One that was streamed from its creation may have had its key converted since.
                var wasStreamed = backfillState.Horizon is not null && (hasTrigger || table.Membership == 0);
                found.Add(new TableChanges(null, table, [], [.. table.Leaves.Where(leaf => wasStreamed && leaf.Filenode != leaf.Oid)], hasRows));
            }
            else if (!table.IsSameAs(before))
            {
                var rewritten = SilentChange.RewrittenBetween(before, table);
                var onlyMoved = await RewriteProbe.OnlyMovedAsync(database, rewritten, backfillState.Horizon, cancellationToken);
                var changes = SilentChange.Between(before, table, onlyMoved, backfillState.Horizon).ToList();
                changes.AddRange(SilentChange.OfRenamedLabels(before, table, knownTypes));
                if (changes.Find(change => change.Partitions is not null) is { } attached && !await HasPagesAsync(attached.Partitions!))
                    changes.Remove(attached);

                // A table that is published with all others can be unlogged for a while. That rewrites it, as converting a column does.
                var canLoseRows = table.IsPartitioned() || (table.Membership == 0 && changes.Count == 0);
                var emptied = rewritten.FindAll(leaf => canLoseRows && !onlyMoved.Contains(leaf.Oid));
                var unsent = new List<uint>();
                foreach (var leaf in backfillState.Locked(() => emptied.FindAll(leaf => !backfillState.Evidence.Written.ContainsKey(leaf.Oid))))
                {
                    if (await HasPagesAsync([leaf.Oid]))
                        unsent.Add(leaf.Oid);
                }

                found.Add(new TableChanges(before, table, changes, emptied, MayHaveHadRows: false) { Unsent = [.. unsent] });
            }
        }

        return found;

        // A table that another session has locked must not keep the others from being planned for.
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
