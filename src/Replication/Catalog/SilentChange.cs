namespace CdcService.Replication.Catalog;

/// <summary>DDL that changed a table's rows and sent none of them.</summary>
/// <param name="Cause">What happened. It continues a sentence.</param>
/// <param name="Clears">Rows may be gone or have new keys, so sending the present ones is not enough.</param>
/// <param name="Partitions">The only partitions whose rows changed. Null for all.</param>
/// <param name="NeedsOperator">Whether the sinks should follow is for a person to say.</param>
/// <param name="MissedChanges">Changes were made that no sink was sent, so a record of them has a gap.</param>
internal sealed record SilentChange(string Cause, bool Clears = false, uint[]? Partitions = null, bool NeedsOperator = false, bool MissedChanges = false)
{
    private const uint Text = 25, Varchar = 1043;

    /// <summary>Old partitions are often dropped to save space, with the rows meant to stay downstream.</summary>
    public static SilentChange OfLostPartition(string what) => new(what, Clears: true, NeedsOperator: true);

    public static bool ReadAlike(uint type, uint other) => type == other || (type, other) is (Text or Varchar, Text or Varchar);

    public static bool IsKeyRebuilt(PublishedTable before, PublishedTable after) => before.KeyConstraint != 0 && before.KeyConstraint != after.KeyConstraint;

    /// <summary>The leaves that have other files than they had. A new partition counts if it has changed files since it became one.</summary>
    public static List<Leaf> RewrittenBetween(PublishedTable before, PublishedTable after)
    {
        var former = before.Leaves.ToDictionary(leaf => leaf.Oid, leaf => leaf.Filenode);
        return [.. after.Leaves.Where(leaf => former.TryGetValue(leaf.Oid, out var filenode)
            ? leaf.Filenode != filenode
            : leaf.Oid != after.Oid && leaf.Filenode != leaf.Oid && (!leaf.WasAttached || leaf.Version != leaf.LinkedBy))];
    }

    /// <summary>Compares two looks at one table.</summary>
    /// <param name="before">The earlier look.</param>
    /// <param name="after">The later one.</param>
    /// <param name="onlyMoved">Leaves that were rewritten with their rows as they were, as by VACUUM FULL.</param>
    /// <param name="horizon">The oldest transaction that the earlier look did not see.</param>
    public static IEnumerable<SilentChange> Between(PublishedTable before, PublishedTable after, IReadOnlySet<uint>? onlyMoved = null, uint? horizon = null)
    {
        if ((OfPublication(before, after) ?? OfKey(before, after)) is { } ofAllRows)
            yield return ofAllRows;

        var formerLeaves = before.Leaves.ToDictionary(leaf => leaf.Oid);
        var rewritten = RewrittenBetween(before, after);

        // A conversion rewrites every leaf, so one that has kept its file or its rows rules it out.
        var mayBeConverted = rewritten.Exists(leaf => onlyMoved?.Contains(leaf.Oid) != true) && !after.Leaves.Any(leaf =>
            formerLeaves.TryGetValue(leaf.Oid, out var former) && leaf.Filenode != 0 && (former.Filenode == leaf.Filenode || onlyMoved?.Contains(leaf.Oid) == true));
        foreach (var column in after.Columns)
        {
            var cause = Array.Find(before.Columns, former => former.Number == column.Number) is { } former
                ? OfKeptColumn(former, column, mayBeConverted)
                : OfNewColumn(before, after, column, rewritten.Count > 0, horizon);
            if (cause is not null)
                yield return new($"the column \"{column.Name}\" {cause}", Clears: column.IsKey);
        }

        if (before.Columns.ExceptBy(after.Columns.Select(column => column.Number), column => column.Number).FirstOrDefault() is { } dropped)
            yield return new($"the column \"{dropped.Name}\" was dropped");

        if (Array.Find(after.Leaves, leaf => formerLeaves.TryGetValue(leaf.Oid, out var former) && leaf.Links != former.Links) is { } moved)
            yield return new($"the partition {moved.Sql} was detached and attached again", Clears: true, MissedChanges: true);
        if (Array.FindAll(after.Leaves, leaf => leaf.WasAttached && !formerLeaves.ContainsKey(leaf.Oid)) is [var first, ..] attached)
            yield return new($"the partition {first.Sql} was attached", Partitions: Array.ConvertAll(attached, leaf => leaf.Oid));
        if (before.Leaves.ExceptBy(after.Leaves.Select(leaf => leaf.Oid), leaf => leaf.Oid).FirstOrDefault() is { } gone)
            yield return OfLostPartition($"the partition {gone.Sql} was detached or dropped");
    }

    /// <summary>A new column may have been written with a label that was renamed before any look saw the column. Other tables show what its enum was.</summary>
    public static IEnumerable<SilentChange> OfRenamedLabels(PublishedTable before, PublishedTable after, Lazy<ILookup<uint, TypeShape>> known) =>
        after.Columns.ExceptBy(before.Columns.Select(column => column.Number), column => column.Number)
            .Where(column => (column.Types ?? []).Any(type => type.IsEnum && known.Value[type.Oid].Any(earlier => !type.ReadsLike(earlier))))
            .Select(column => new SilentChange($"the column \"{column.Name}\" has a type in which a label was changed"));

    private static SilentChange? OfPublication(PublishedTable before, PublishedTable after)
    {
        var isListedAnew = before.Membership != after.Membership && before.Membership != 0;
        var publishesMore = (after.PublishesUpdates && !before.PublishesUpdates) || (before.Omitted & ~after.Omitted) != 0;
        if (publishesMore || (isListedAnew && after.PublishesUpdates == before.PublishesUpdates && after.RowFilter == before.RowFilter))
            return new("some of its changes were not published for a while", Clears: true, MissedChanges: true);

        // A filter's text also changes when a column in it is renamed.
        return after.RowFilter != before.RowFilter && (isListedAnew || after.Fingerprint == before.Fingerprint) ? new("its row filter changed", Clears: true) : null;
    }

    private static SilentChange? OfKey(PublishedTable before, PublishedTable after)
    {
        if (!after.PublishesUpdates)
            return null;
        if (!KeyOf(before).SequenceEqual(KeyOf(after)))
            return new("its key changed", Clears: true);

        // Under the default identity, the stream itself shows a change that was made while there was no key.
        var streamHidesKey = (before.Identity, after.Identity) is not ('d', 'd');
        return streamHidesKey && IsKeyRebuilt(before, after) ? new("its primary key was dropped and added again", Clears: true) : null;

        static IEnumerable<(short, bool)> KeyOf(PublishedTable table) =>
            table.Columns.Where(column => column.IsKey).Select(column => (column.Number, table.Identity == (char)ReplicaIdentity.Index && column.IsIdentity));
    }

    private static string? OfNewColumn(PublishedTable before, PublishedTable after, PublishedColumn column, bool isRewritten, uint? horizon)
    {
        var lastKnown = Math.Max(before.LastColumn, before.Columns.LastOrDefault()?.Number ?? 0);
        if (column.Number <= lastKnown)
            return "was not published before";

        // A rewrite stores the default in each row, and removes the catalog's note of it.
        if (column.FillsOldRows || isRewritten)
            return "was added with a value in the existing rows";
        if (before.LastColumn > 0 && after.LastDropped > lastKnown)
            return "may have replaced one that was added and dropped";
        return horizon is { } xid && (column.Types ?? []).Any(type => type.WasAlteredSince(xid)) ? "has a type that was altered" : null;
    }

    /// <summary>TRUNCATE also rewrites a table, but leaves its columns' catalog rows alone.</summary>
    private static string? OfKeptColumn(PublishedColumn before, PublishedColumn after, bool mayBeConverted)
    {
        if (before.Name != after.Name)
            return "was renamed";
        if ((mayBeConverted && before.Version != after.Version) || !ReadAlike(before.Type, after.Type))
            return "was converted";
        var types = after.Types ?? [];
        var hasLostLabel = (before.Labels ?? []).Except(types.SelectMany(type => type.Members, (_, member) => member.Name)).Any();
        var isAltered = (before.Types ?? []).Any(earlier => Array.Find(types, type => type.Oid == earlier.Oid)?.ReadsLike(earlier) != true);
        return hasLostLabel || isAltered ? "has a type in which a label or field was changed" : null;
    }
}
