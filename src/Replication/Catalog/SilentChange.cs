namespace CdcService.Replication.Catalog;

/// <summary>DDL that changed a table's rows without the stream sending any of them.</summary>
/// <param name="Cause">What happened, worded to continue a sentence.</param>
/// <param name="Clears">Whether rows may be gone or have new keys, so that sending the present rows is not enough.</param>
/// <param name="Partitions">The only partitions whose rows changed, or null for the whole table.</param>
/// <param name="NeedsOperator">Whether a person must decide if the sinks should follow the change.</param>
/// <param name="MissedChanges">Whether changes were made that no sink was sent, so that a log of the changes has a gap.</param>
internal sealed record SilentChange(
    string Cause, bool Clears = false, uint[]? Partitions = null, bool NeedsOperator = false, bool MissedChanges = false)
{
    private const uint Text = 25, Varchar = 1043;

    /// <summary>Whether the key has other columns now, so that stored rows may lack it.</summary>
    public bool ReplacesKey { get; init; }

    /// <summary>
    /// A partition is gone. That is left to the operator, because old partitions are often dropped to save space while
    /// their rows are meant to stay downstream.
    /// </summary>
    public static SilentChange OfLostPartition(string what) => new(what, Clears: true, NeedsOperator: true);

    /// <summary>Whether a value reads the same in both types.</summary>
    public static bool ReadAlike(uint type, uint other) => type == other || (type, other) is (Text or Varchar, Text or Varchar);

    public static bool IsKeyRebuilt(PublishedTable before, PublishedTable after) =>
        before.KeyConstraint != 0 && before.KeyConstraint != after.KeyConstraint;

    /// <summary>
    /// Finds the leaves that got a new file between two looks at the catalog. A new partition counts if it has got a new
    /// file since it became a partition.
    /// </summary>
    public static List<Leaf> RewrittenBetween(PublishedTable before, PublishedTable after)
    {
        var formerFilenodes = before.Leaves.ToDictionary(leaf => leaf.Oid, leaf => leaf.Filenode);
        return [.. after.Leaves.Where(IsRewritten)];

        bool IsRewritten(Leaf leaf)
        {
            if (formerFilenodes.TryGetValue(leaf.Oid, out var formerFilenode))
                return leaf.Filenode != formerFilenode;

            // A table's first filenode is the same number as its OID.
            var wasEverRewritten = leaf.Filenode != leaf.Oid;
            var isPartition = leaf.Oid != after.Oid;
            var isUntouchedSinceAttached = leaf.WasAttached && leaf.Version == leaf.LinkedBy;
            return isPartition && wasEverRewritten && !isUntouchedSinceAttached;
        }
    }

    /// <summary>Compares what two looks at the catalog showed of one table.</summary>
    /// <param name="before">The table at the earlier look.</param>
    /// <param name="after">The table at the later look.</param>
    /// <param name="onlyMoved">The leaves that were rewritten with their rows unchanged, as by VACUUM FULL.</param>
    /// <param name="horizon">The oldest transaction that the earlier look did not see.</param>
    public static IEnumerable<SilentChange> Between(
        PublishedTable before, PublishedTable after, IReadOnlySet<uint>? onlyMoved = null, uint? horizon = null)
    {
        var ofAllRows = OfPublication(before, after) ?? OfKey(before, after);
        if (ofAllRows is not null)
            yield return ofAllRows;

        var formerLeaves = before.Leaves.ToDictionary(leaf => leaf.Oid);
        var rewritten = RewrittenBetween(before, after);

        // Converting a column rewrites every leaf, so a single leaf that has kept its file or its rows rules that out.
        var mayBeConverted = rewritten.Exists(leaf => !WasOnlyMoved(leaf)) && !after.Leaves.Any(KeptFileOrRows);
        foreach (var column in after.Columns)
        {
            var formerColumn = Array.Find(before.Columns, former => former.Number == column.Number);
            var cause = formerColumn is not null
                ? OfKeptColumn(formerColumn, column, mayBeConverted)
                : OfNewColumn(before, after, column, rewritten.Count > 0, horizon);
            if (cause is not null)
                yield return new($"the column \"{column.Name}\" {cause}", Clears: column.IsKey);
        }

        if (ColumnsOnlyIn(before, after).FirstOrDefault() is { } dropped)
            yield return new($"the column \"{dropped.Name}\" was dropped");

        if (Array.Find(after.Leaves, WasAttachedAgain) is { } moved)
            yield return new($"the partition {moved.Sql} was detached and attached again", Clears: true, MissedChanges: true);

        var attached = Array.FindAll(after.Leaves, leaf => leaf.WasAttached && !formerLeaves.ContainsKey(leaf.Oid));
        if (attached is [var first, ..])
            yield return new($"the partition {first.Sql} was attached", Partitions: Array.ConvertAll(attached, leaf => leaf.Oid));

        var presentOids = after.Leaves.Select(leaf => leaf.Oid);
        if (before.Leaves.ExceptBy(presentOids, leaf => leaf.Oid).FirstOrDefault() is { } gone)
            yield return OfLostPartition($"the partition {gone.Sql} was detached or dropped");

        bool WasOnlyMoved(Leaf leaf) => onlyMoved?.Contains(leaf.Oid) == true;

        bool KeptFileOrRows(Leaf leaf) =>
            formerLeaves.TryGetValue(leaf.Oid, out var former)
            && leaf.Filenode != 0
            && (former.Filenode == leaf.Filenode || WasOnlyMoved(leaf));

        bool WasAttachedAgain(Leaf leaf) => formerLeaves.TryGetValue(leaf.Oid, out var former) && leaf.Links != former.Links;
    }

    /// <summary>
    /// Finds new columns whose enum has had a label changed. Rows may have been written with the old label before any
    /// look at the catalog saw the column, so the enum's earlier labels are taken from other tables that use it.
    /// </summary>
    public static IEnumerable<SilentChange> OfRenamedLabels(
        PublishedTable before, PublishedTable after, Lazy<ILookup<uint, TypeShape>> known)
    {
        return ColumnsOnlyIn(after, before)
            .Where(column => (column.Types ?? []).Any(IsAlteredEnum))
            .Select(column => new SilentChange($"the column \"{column.Name}\" has a type in which a label was changed"));

        bool IsAlteredEnum(TypeShape type) => type.IsEnum && known.Value[type.Oid].Any(earlier => !type.ReadsLike(earlier));
    }

    private static IEnumerable<PublishedColumn> ColumnsOnlyIn(PublishedTable table, PublishedTable other)
    {
        var otherNumbers = other.Columns.Select(column => column.Number);
        return table.Columns.ExceptBy(otherNumbers, column => column.Number);
    }

    private static SilentChange? OfPublication(PublishedTable before, PublishedTable after)
    {
        var isListedAnew = before.Membership != after.Membership && before.Membership != 0;
        var publishesMore = (after.PublishesUpdates && !before.PublishesUpdates) || (before.Omitted & ~after.Omitted) != 0;
        var hasSameFilter = after.RowFilter == before.RowFilter;
        var isListedAgainAsItWas = isListedAnew && after.PublishesUpdates == before.PublishesUpdates && hasSameFilter;
        if (publishesMore || isListedAgainAsItWas)
            return new("some of its changes were not published for a while", Clears: true, MissedChanges: true);

        // A filter's text also changes when a column in it is renamed, and that does not make it another filter.
        var mayBeRename = !isListedAnew && after.Fingerprint != before.Fingerprint;
        return hasSameFilter || mayBeRename ? null : new("its row filter changed", Clears: true);
    }

    private static SilentChange? OfKey(PublishedTable before, PublishedTable after)
    {
        if (!after.PublishesUpdates)
            return null;
        if (!KeyOf(before).SequenceEqual(KeyOf(after)))
            return new("its key changed", Clears: true) { ReplacesKey = true };

        // Under the default replica identity, the stream itself reveals a change that was made while there was no key.
        var streamHidesKey = (before.Identity, after.Identity) is not ('d', 'd');
        return streamHidesKey && IsKeyRebuilt(before, after) ? new("its primary key was dropped and added again", Clears: true) : null;

        static IEnumerable<(short, bool)> KeyOf(PublishedTable table)
        {
            var hasIdentityIndex = table.Identity == (char)ReplicaIdentity.Index;
            return table.Columns
                .Where(column => column.IsKey)
                .Select(column => (column.Number, hasIdentityIndex && column.IsIdentity));
        }
    }

    /// <summary>Says how a column that the earlier look did not have changed the rows. Returns null if it did not.</summary>
    private static string? OfNewColumn(PublishedTable before, PublishedTable after, PublishedColumn column, bool isRewritten, uint? horizon)
    {
        var lastKnown = Math.Max(before.LastColumn, before.Columns.LastOrDefault()?.Number ?? 0);
        if (column.Number <= lastKnown)
            return "was not published before";

        // A rewrite stores the default in each row, and the catalog then no longer shows that old rows got one.
        if (column.FillsOldRows || isRewritten)
            return "was added with a value in the existing rows";
        if (before.LastColumn > 0 && after.LastDropped > lastKnown)
            return "may have replaced one that was added and dropped";

        var hasAlteredType = horizon is { } xid && (column.Types ?? []).Any(type => type.WasAlteredSince(xid));
        return hasAlteredType ? "has a type that was altered" : null;
    }

    /// <summary>Says how a column that both looks have was changed. Returns null if its values read as before.</summary>
    private static string? OfKeptColumn(PublishedColumn before, PublishedColumn after, bool mayBeConverted)
    {
        if (before.Name != after.Name)
            return "was renamed";

        // TRUNCATE also rewrites a table, but it leaves the columns' catalog rows, and so their versions, alone.
        if ((mayBeConverted && before.Version != after.Version) || !ReadAlike(before.Type, after.Type))
            return "was converted";

        var types = after.Types ?? [];
        var memberNames = types.SelectMany(type => type.Members, (_, member) => member.Name);
        var hasLostLabel = (before.Labels ?? []).Except(memberNames).Any();
        var isAltered = (before.Types ?? []).Any(IsGoneOrAltered);
        return hasLostLabel || isAltered ? "has a type in which a label or field was changed" : null;

        bool IsGoneOrAltered(TypeShape earlier)
        {
            var present = Array.Find(types, type => type.Oid == earlier.Oid);
            return present is null || !present.ReadsLike(earlier);
        }
    }
}
