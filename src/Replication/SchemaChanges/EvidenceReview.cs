using CdcService.Replication.Catalog;
using CdcService.Replication.Delivery;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>What the stream had sent, and how far each sink had acknowledged, just before a look at the catalog.</summary>
internal sealed record Evidence(
    Dictionary<string, Lsn> Acknowledged,
    Dictionary<string, SentShape> Shapes,
    Dictionary<string, SentLabel> Labels,
    Dictionary<uint, Rewrite> Rewrites)
{
    public bool IsEmpty => Shapes.Count + Labels.Count + Rewrites.Count == 0;
}

/// <summary>
/// Compares what the sinks were sent with what the tables are now, and has the sinks repaired where the two differ.
/// This catches DDL that was done and undone between two looks at the catalog.
/// </summary>
internal sealed class EvidenceReview(
    PipelineOptions options, PipelineState state, Checkpointer checkpointer, SinkSet sinks, Repairs repairs)
{
    private readonly Dictionary<uint, Lsn> _keyRebuiltAt = [];
    private readonly Dictionary<uint, Lsn> _partitionLostAt = [];
    private Lsn? _firstLook;

    /// <summary>
    /// Whether something waits to be reviewed. Rewrites found after the first look do not count, since new ones could
    /// keep coming for ever.
    /// </summary>
    public bool IsPending => state.Backfills.Locked(() =>
        Sent.Shapes.Count + Sent.Labels.Count > 0 || Sent.Rewrites.Values.Any(rewrite => !(rewrite.At > _firstLook)));

    private StreamEvidence Sent => state.Backfills.Evidence;

    public Evidence Collect()
    {
        var acknowledged = options.Sinks.ToDictionary(sink => sink.Name, sink => checkpointer.AcknowledgedBy(sink.Name).Last.Lsn);
        return state.Backfills.Locked(() =>
        {
            var reached = Sent.Rewrites.Where(rewrite => IsReached(rewrite.Key, rewrite.Value.At));
            return new Evidence(acknowledged, Sent.Shapes.ToDictionary(), Sent.Labels.ToDictionary(), reached.ToDictionary());
        });

        // A rewrite can be judged once any sink of its table has reached it. A stopped sink never will, so it is not waited for.
        bool IsReached(uint oid, Lsn at)
        {
            if (!state.Backfills.Tables.TryGetValue(oid, out var table))
                return true;
            var running = options.SinksOf(table, state.Catalog)
                .Where(sink => !sinks.HasStopped(sink.Name))
                .ToList();
            return running.Count == 0 || running.Exists(sink => acknowledged[sink.Name] >= at);
        }
    }

    /// <summary>
    /// Remembers those findings of a look that are needed to judge changes which the stream may not have sent yet.
    /// The caller holds the backfill state's lock.
    /// </summary>
    public void Expect(TableChanges table, Lsn at)
    {
        _firstLook ??= at;
        var oid = table.After.Oid;
        if (table.Before is not null && SilentChange.IsKeyRebuilt(table.Before, table.After))
            _keyRebuiltAt[oid] = at;
        if (table.Changes.Exists(change => change.NeedsOperator))
            _partitionLostAt[oid] = at;
        if (table.Emptied.Count == 0)
            return;

        var earlier = Sent.Rewrites.GetValueOrDefault(oid);
        var leaves = new Dictionary<uint, uint>(earlier?.Leaves ?? []);
        foreach (var leaf in table.Emptied)
            leaves[leaf.Oid] = leaf.Version;
        Sent.Rewrites[oid] = new Rewrite(at, leaves, [.. table.Unsent.Union(earlier?.Unsent ?? [])]);
    }

    /// <summary>Judges the evidence against a look at the catalog, and has each fault repaired.</summary>
    /// <param name="evidence">The evidence, which must have been collected before the look.</param>
    /// <param name="look">The look. The backfill state must already have the tables as of this look.</param>
    /// <param name="at">A position after the look, which the stream will reach.</param>
    public void Review(Evidence evidence, CatalogLook look, Lsn at) => state.Backfills.Update(() =>
    {
        var visible = look.Visibility;
        var existing = look.TablesByName();
        var faults = new List<Fault>();
        foreach (var (id, shape) in evidence.Shapes.Where(shape => visible.Sees(shape.Value.Xid)))
        {
            if (options.Sinks.FirstOrDefault(sink => sink.Name == shape.Sink) is { } sink)
                faults.AddRange(FaultsOf(shape, sink, existing, at));
            Settle(Sent.Shapes, id, shape);
        }

        foreach (var (id, label) in evidence.Labels)
        {
            faults.AddRange(FaultsOf(label));
            Settle(Sent.Labels, id, label);
        }

        foreach (var (oid, rewrite) in evidence.Rewrites)
        {
            if (state.Backfills.Tables.TryGetValue(oid, out var table))
                faults.AddRange(FaultsOf(rewrite, table).Concat(FaultsOfUnsent(rewrite, table)));
            Settle(Sent.Rewrites, oid, rewrite);
        }

        RepairAll(faults, at);
    });

    /// <summary>Forgets the repairs and findings that the sinks have passed, since no later change can need them.</summary>
    public void Prune(Evidence evidence) => state.Backfills.Locked(() =>
    {
        if (Sent.Shapes.Count + Sent.Labels.Count > 0)
            return false;
        repairs.Prune(evidence.Acknowledged);
        var slowest = evidence.Acknowledged.Values.Min();
        ForgetUpTo(_keyRebuiltAt, slowest);
        ForgetUpTo(_partitionLostAt, slowest);
        return true;
    });

    private static void ForgetUpTo(Dictionary<uint, Lsn> positions, Lsn upTo)
    {
        var passed = positions.Where(table => table.Value <= upTo).ToList();
        foreach (var (oid, _) in passed)
            positions.Remove(oid);
    }

    /// <summary>Removes an entry that has been judged. If it was replaced meanwhile, the new one stays for the next look.</summary>
    private static void Settle<TKey, T>(Dictionary<TKey, T> entries, TKey key, T judged)
        where TKey : notnull
        where T : class
    {
        if (ReferenceEquals(entries.GetValueOrDefault(key), judged))
            entries.Remove(key);
    }

    private void RepairAll(List<Fault> faults, Lsn at)
    {
        // Sinks with the same fault share one copy. The broadest repairs come first, since they may cover the later faults.
        var groups = faults
            .GroupBy(fault => (fault.Table.Oid, fault.Change))
            .OrderBy(same => same.Key.Change.NeedsOperator)
            .ThenByDescending(same => same.Key.Change.MissedChanges)
            .ThenByDescending(same => same.Key.Change.Clears);
        foreach (var same in groups)
        {
            var table = same.First().Table;
            var change = same.Key.Change;
            var uncovered = same
                .Where(fault => !repairs.Covers(fault.Sink.Name, table.QuotedName(), fault.Since, change.Clears))
                .Select(fault => fault.Sink)
                .Distinct();
            repairs.Repair(table, change, [.. uncovered], at);
        }
    }

    private List<Fault> FaultsOf(SentShape shape, SinkRegistration sink, Dictionary<string, uint> existing, Lsn at)
    {
        var followed = state.Backfills.Names.FollowedBy(sink.Name);
        var published = state.Backfills.Tables.GetValueOrDefault(shape.Table);
        var isFollowed = published is not null && followed.GetValueOrDefault(published.QuotedName()) == shape.Table;
        var table = isFollowed ? published : null;
        var faults = new List<Fault>();
        if (!shape.IsPassedOver && shape.Name != table?.QuotedName())
        {
            // The sink was sent rows under a name that it no longer follows this table by.
            if (state.Backfills.Tables.TryGetValue(followed.GetValueOrDefault(shape.Name), out var holder))
            {
                // Another table has the name now.
                var change = new SilentChange("another table's changes were sent under its name", Clears: true);
                faults.Add(new Fault(holder, change, sink, shape.Lsn));
            }
            else if (existing.GetValueOrDefault(shape.Name) == shape.Table && !IsSentAsPartition(shape.Table))
            {
                // The table still has the name, but the sink does not take it. Zero marks the rows there as stale.
                followed[shape.Name] = 0;
            }
            else if (!repairs.Covers(sink.Name, shape.Name, shape.Lsn, clears: true))
            {
                // The name is gone.
                repairs.RemoveName(sink, shape.Name, at);
            }
        }

        if (!shape.IsPassedOver)
            Sent.AddWritten([shape.Table, shape.Partition]);
        if (table is not null)
            faults.AddRange(ChangesOf(shape, table).Select(change => new Fault(table, change, sink, shape.Lsn)));
        return faults;
    }

    private bool IsSentAsPartition(uint oid) =>
        state.Backfills.Tables.Values.Any(root => root.Oid != oid && Array.Exists(root.Leaves, leaf => leaf.Oid == oid));

    private List<SilentChange> ChangesOf(SentShape shape, PublishedTable table)
    {
        var name = table.QuotedName();
        var changes = shape.DifferencesFrom(table, state.Catalog.Describe(table)).ToList();

        if (shape.Name != name)
        {
            // After a plain rename the new name has no stale rows, and its copy covers the changes that went to the old one.
            var clears = shape.PreviousName == name || !repairs.Covers(shape.Sink, name, shape.Lsn, clears: false);
            changes.Add(new("some of its changes were sent under another name", Clears: clears));
        }

        // Under REPLICA IDENTITY FULL the stream does not show the key, so only the catalog shows that it was rebuilt.
        if (shape.IsFull && shape.Lsn < _keyRebuiltAt.GetValueOrDefault(table.Oid))
            changes.Add(new("its primary key was dropped and added again", Clears: true));

        // A lost partition that a later look has already found is not reported again.
        changes.RemoveAll(change => change.NeedsOperator && shape.Lsn < _partitionLostAt.GetValueOrDefault(table.Oid));
        return changes;
    }

    private IEnumerable<Fault> FaultsOf(SentLabel label)
    {
        if (state.Catalog.Types.HasLabel(label.Type, label.Label))
            return [];
        return state.Backfills.Tables.Values
            .Where(table => table.Columns.Any(HasType))
            .SelectMany(FaultsIn);

        bool HasType(PublishedColumn column) => column.Types?.Any(type => type.Oid == label.Type) == true;

        IEnumerable<Fault> FaultsIn(PublishedTable table)
        {
            var isInKey = table.Columns.Any(column => column.IsKey && HasType(column));
            var change = new SilentChange("some of its changes were sent with a label that was renamed since", Clears: isInKey);
            return options.SinksOf(table, state.Catalog).Select(sink => new Fault(table, change, sink, label.Lsn));
        }
    }

    /// <summary>Finds a rewritten leaf that the sinks may have rows of, and that no truncate in the stream explains.</summary>
    private IEnumerable<Fault> FaultsOf(Rewrite rewrite, PublishedTable table)
    {
        var truncates = Sent.Truncates.GetValueOrDefault(table.Oid) ?? [];
        var emptied = Array.Find(table.Leaves, leaf =>
            rewrite.Leaves.TryGetValue(leaf.Oid, out var xid)
            && Sent.Written.ContainsKey(leaf.Oid)
            && !truncates.Any(truncate => truncate.Xid == xid || truncate.Lsn >= rewrite.At));
        if (emptied is null)
            return [];
        var change = table.IsPartitioned()
            ? SilentChange.OfLostPartition($"the partition {emptied.Sql} was truncated (or only rewritten, which needs nothing)")
            : new SilentChange("it was rewritten, and may have been converted or unlogged", Clears: true);
        return options.SinksOf(table, state.Catalog).Select(sink => new Fault(table, change, sink, new Lsn(rewrite.At.Value - 1)));
    }

    /// <summary>
    /// Finds leaves that have pages although the stream has passed their rewrite without sending any of their rows.
    /// Those rows were written while the leaves were unlogged.
    /// </summary>
    private IEnumerable<Fault> FaultsOfUnsent(Rewrite rewrite, PublishedTable table)
    {
        var loaded = Array.FindAll(table.Leaves, leaf => rewrite.Unsent?.Contains(leaf.Oid) == true && !Sent.Written.ContainsKey(leaf.Oid));
        if (loaded is not [var first, ..])
            return [];
        var partitions = table.IsPartitioned() ? Array.ConvertAll(loaded, leaf => leaf.Oid) : null;
        var change = new SilentChange($"{first.Sql} was written while it was unlogged", Partitions: partitions);
        return options.SinksOf(table, state.Catalog).Select(sink => new Fault(table, change, sink, new Lsn(rewrite.At.Value - 1)));
    }

    /// <summary>Something that is wrong with a table in one sink, from the change that committed at <c>Since</c> on.</summary>
    private sealed record Fault(PublishedTable Table, SilentChange Change, SinkRegistration Sink, Lsn Since);
}
