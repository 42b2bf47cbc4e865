using CdcService.Replication.Catalog;
using CdcService.Replication.Delivery;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>What the stream had shown, and how far each sink had come, just before a look at the catalog.</summary>
internal sealed record Evidence(Dictionary<string, Lsn> Acknowledged, Dictionary<string, SentShape> Shapes, Dictionary<string, SentLabel> Labels, Dictionary<uint, Rewrite> Rewrites)
{
    public bool IsEmpty => Shapes.Count + Labels.Count + Rewrites.Count == 0;
}

/// <summary>Compares what the sinks were sent with what the tables are now, and has the sinks put right where those differ.</summary>
internal sealed class EvidenceReview(PipelineOptions options, PipelineState state, Checkpointer checkpointer, SinkSet sinks, Repairs repairs)
{
    private readonly Dictionary<uint, Lsn> _keyRebuiltAt = [];
    private readonly Dictionary<uint, Lsn> _partitionLostAt = [];
    private Lsn? _firstLook;

    /// <summary>Whether something waits to be reviewed. Rewrites from after the first look do not count, since they could go on for ever.</summary>
    public bool IsPending => state.Backfills.Locked(() => Sent.Shapes.Count + Sent.Labels.Count > 0 || Sent.Rewrites.Values.Any(rewrite => !(rewrite.At > _firstLook)));

    private StreamEvidence Sent => state.Backfills.Evidence;

    public Evidence Collect()
    {
        var acknowledged = options.Sinks.ToDictionary(sink => sink.Name, sink => checkpointer.AcknowledgedBy(sink.Name).Last.Lsn);
        return state.Backfills.Locked(() =>
        {
            // A sink that has stopped will never get there.
            var reached = Sent.Rewrites.Where(rewrite => !state.Backfills.Tables.TryGetValue(rewrite.Key, out var table)
                || options.SinksOf(table, state.Catalog).Where(sink => !sinks.HasStopped(sink.Name)).Select(sink => acknowledged[sink.Name] >= rewrite.Value.At).DefaultIfEmpty(true).Contains(true));
            return new Evidence(acknowledged, Sent.Shapes.ToDictionary(), Sent.Labels.ToDictionary(), reached.ToDictionary());
        });
    }

    /// <summary>Notes what a look has found that bears on changes which the stream may be yet to send. The caller holds the backfill state's lock.</summary>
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
        var leaves = new Dictionary<uint, uint>(Sent.Rewrites.GetValueOrDefault(oid)?.Leaves ?? []);
        table.Emptied.ForEach(leaf => leaves[leaf.Oid] = leaf.Version);
        Sent.Rewrites[oid] = new Rewrite(at, leaves, [.. table.Unsent.Union(Sent.Rewrites.GetValueOrDefault(oid)?.Unsent ?? [])]);
    }

    /// <param name="evidence">It was collected before the look.</param>
    /// <param name="look">The backfill state has the tables as of this look.</param>
    /// <param name="at">A position that the stream will reach, past the look.</param>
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

        // The repairs that cover most come first, and the sinks with one fault share a copy.
        foreach (var same in faults.GroupBy(fault => (fault.Table.Oid, fault.Change)).OrderBy(same => (same.Key.Change.NeedsOperator, !same.Key.Change.MissedChanges, !same.Key.Change.Clears)))
        {
            var (table, change) = (same.First().Table, same.Key.Change);
            var uncovered = same.Where(fault => !repairs.Covers(fault.Sink.Name, table.QuotedName(), fault.Since, change.Clears));
            repairs.Repair(table, change, [.. uncovered.Select(fault => fault.Sink).Distinct()], at);
        }
    });

    /// <summary>Forgets what no change that is still to come can need.</summary>
    public void Prune(Evidence evidence) => state.Backfills.Locked(() =>
    {
        if (Sent.Shapes.Count + Sent.Labels.Count > 0)
            return false;
        repairs.Prune(evidence.Acknowledged);
        var slowest = evidence.Acknowledged.Values.Min();
        foreach (var times in new[] { _keyRebuiltAt, _partitionLostAt })
            times.Where(table => table.Value <= slowest).ToList().ForEach(table => times.Remove(table.Key));
        return true;
    });

    /// <summary>An entry that was replaced meanwhile waits for the next look.</summary>
    private static void Settle<TKey, T>(Dictionary<TKey, T> entries, TKey key, T judged)
        where TKey : notnull
        where T : class
    {
        if (ReferenceEquals(entries.GetValueOrDefault(key), judged))
            entries.Remove(key);
    }

    private List<Fault> FaultsOf(SentShape shape, SinkRegistration sink, Dictionary<string, uint> existing, Lsn at)
    {
        var followed = state.Backfills.Names.FollowedBy(sink.Name);
        var table = state.Backfills.Tables.GetValueOrDefault(shape.Table) is { } published && followed.GetValueOrDefault(published.QuotedName()) == shape.Table ? published : null;
        var faults = new List<Fault>();
        if (!shape.IsPassedOver && shape.Name != table?.QuotedName())
        {
            // The sink has rows under a name that is another table's now, or that it does not take, or that is gone.
            if (state.Backfills.Tables.TryGetValue(followed.GetValueOrDefault(shape.Name), out var holder))
                faults.Add(new Fault(holder, new SilentChange("another table's changes were sent under its name", Clears: true), sink, shape.Lsn));
            else if (existing.GetValueOrDefault(shape.Name) == shape.Table && !IsSentAsPartition(shape.Table))
                followed[shape.Name] = 0;
            else if (!repairs.Covers(sink.Name, shape.Name, shape.Lsn, clears: true))
                repairs.RemoveName(sink, shape.Name, at);
        }

        if (!shape.IsPassedOver)
            Sent.AddWritten([shape.Table, shape.Partition]);
        if (table is not null)
            faults.AddRange(ChangesOf(shape, table).Select(change => new Fault(table, change, sink, shape.Lsn)));
        return faults;
    }

    private bool IsSentAsPartition(uint oid) => state.Backfills.Tables.Values.Any(root => root.Oid != oid && Array.Exists(root.Leaves, leaf => leaf.Oid == oid));

    private List<SilentChange> ChangesOf(SentShape shape, PublishedTable table)
    {
        var name = table.QuotedName();
        var changes = shape.DifferencesFrom(table, state.Catalog.Describe(table)).ToList();

        // After a plain rename the new name has no stale rows, and its copy covers the changes that went to the old one.
        if (shape.Name != name)
            changes.Add(new("some of its changes were sent under another name", Clears: shape.PreviousName == name || !repairs.Covers(shape.Sink, name, shape.Lsn, clears: false)));
        if (shape.IsFull && shape.Lsn < _keyRebuiltAt.GetValueOrDefault(table.Oid))
            changes.Add(new("its primary key was dropped and added again", Clears: true));
        changes.RemoveAll(change => change.NeedsOperator && shape.Lsn < _partitionLostAt.GetValueOrDefault(table.Oid));
        return changes;
    }

    private IEnumerable<Fault> FaultsOf(SentLabel label)
    {
        if (state.Catalog.Types.HasLabel(label.Type, label.Label))
            return [];
        return state.Backfills.Tables.Values.Where(table => table.Columns.Any(HasType)).SelectMany(table => options.SinksOf(table, state.Catalog), (table, sink) => new Fault(table, ChangeOf(table), sink, label.Lsn));

        bool HasType(PublishedColumn column) => column.Types?.Any(type => type.Oid == label.Type) == true;

        SilentChange ChangeOf(PublishedTable table) =>
            new("some of its changes were sent with a label that was renamed since", Clears: table.Columns.Any(column => column.IsKey && HasType(column)));
    }

    private IEnumerable<Fault> FaultsOf(Rewrite rewrite, PublishedTable table)
    {
        var truncates = Sent.Truncates.GetValueOrDefault(table.Oid) ?? [];
        var emptied = Array.Find(table.Leaves, leaf =>
            rewrite.Leaves.TryGetValue(leaf.Oid, out var xid) && Sent.Written.ContainsKey(leaf.Oid) && !truncates.Any(truncate => truncate.Xid == xid || truncate.Lsn >= rewrite.At));
        if (emptied is null)
            return [];
        var change = table.IsPartitioned()
            ? SilentChange.OfLostPartition($"the partition {emptied.Sql} was truncated (or only rewritten, which needs nothing)")
            : new SilentChange("it was rewritten, and may have been converted or unlogged", Clears: true);
        return options.SinksOf(table, state.Catalog).Select(sink => new Fault(table, change, sink, new Lsn(rewrite.At.Value - 1)));
    }

    /// <summary>The stream has passed the rewrite and sent nothing of these leaves, so their rows came while they were unlogged.</summary>
    private IEnumerable<Fault> FaultsOfUnsent(Rewrite rewrite, PublishedTable table)
    {
        var loaded = Array.FindAll(table.Leaves, leaf => rewrite.Unsent?.Contains(leaf.Oid) == true && !Sent.Written.ContainsKey(leaf.Oid));
        if (loaded is not [var first, ..])
            return [];
        var change = new SilentChange($"{first.Sql} was written while it was unlogged", Partitions: table.IsPartitioned() ? Array.ConvertAll(loaded, leaf => leaf.Oid) : null);
        return options.SinksOf(table, state.Catalog).Select(sink => new Fault(table, change, sink, new Lsn(rewrite.At.Value - 1)));
    }

    /// <summary>Something that one sink has wrong of a table, since a change that committed at a position.</summary>
    private sealed record Fault(PublishedTable Table, SilentChange Change, SinkRegistration Sink, Lsn Since);
}
