namespace CdcService.Replication;

/// <summary>DDL that changed a table's rows and sent none of them.</summary>
/// <param name="Cause">What happened. It continues a sentence.</param>
/// <param name="Clears">Rows may be gone or have new keys, so the sinks must be emptied first.</param>
/// <param name="Partitions">The only partitions whose rows changed. Null for all.</param>
/// <param name="NeedsOperator">Whether the sinks should follow is for a person to say.</param>
internal sealed record SilentChange(string Cause, bool Clears = false, uint[]? Partitions = null, bool NeedsOperator = false)
{
    private const uint Text = 25, Varchar = 1043;

    /// <summary>Compares two looks at one table.</summary>
    public static IEnumerable<SilentChange> Between(PublishedTable before, PublishedTable after)
    {
        if (after.PublishesUpdates && (!before.PublishesUpdates || (before.Membership != after.Membership && before.Membership != 0)))
            yield return new("some of its changes were not published for a while", Clears: true);
        else if (after.RowFilter != before.RowFilter && after.Fingerprint == before.Fingerprint)
            yield return new("its row filter changed", Clears: true);
        else if (after.PublishesUpdates && !KeyOf(before).SequenceEqual(KeyOf(after)))
            yield return new("its key changed", Clears: true);

        var formerLeaves = before.Leaves.ToDictionary(leaf => leaf.Oid);
        var kept = after.Leaves.Where(leaf => formerLeaves.ContainsKey(leaf.Oid)).ToList();
        var rewritten = kept.FindAll(leaf => leaf.Filenode != formerLeaves[leaf.Oid].Filenode);
        foreach (var column in after.Columns)
        {
            if (OfColumn(Array.Find(before.Columns, former => former.Number == column.Number), column, rewritten.Count > 0) is { } cause)
                yield return new($"the column \"{column.Name}\" {cause}", Clears: column.IsKey);
        }

        if (before.Columns.ExceptBy(after.Columns.Select(column => column.Number), column => column.Number).FirstOrDefault() is { } dropped)
            yield return new($"the column \"{dropped.Name}\" was dropped");
        if (kept.Find(leaf => leaf.Links != formerLeaves[leaf.Oid].Links) is { } moved)
            yield return new($"the partition {moved.Sql} was detached and attached again", Clears: true);

        if (Array.FindAll(after.Leaves, leaf => leaf.WasAttached && !formerLeaves.ContainsKey(leaf.Oid)) is [var first, ..] attached)
            yield return new($"the partition {first.Sql} was attached", Partitions: Array.ConvertAll(attached, leaf => leaf.Oid));

        // Old partitions are often dropped to save space, with the rows meant to stay downstream.
        if (before.Leaves.ExceptBy(kept.Select(leaf => leaf.Oid), leaf => leaf.Oid).FirstOrDefault() is { } gone)
            yield return new($"the partition {gone.Sql} was detached or dropped", Clears: true, NeedsOperator: true);
        else if (rewritten.Count > 0 && rewritten.Count < kept.Count)
            yield return new($"the partition {rewritten[0].Sql} was truncated (or only rewritten, which needs nothing)", Clears: true, NeedsOperator: true);
    }

    private static IEnumerable<(short, bool)> KeyOf(PublishedTable table) =>
        table.Columns.Where(column => column.IsKey).Select(column => (column.Number, table.Identity == (char)ReplicaIdentity.Index && column.IsIdentity));

    /// <summary>VACUUM FULL and TRUNCATE also rewrite a table, but leave its columns' catalog rows alone.</summary>
    private static string? OfColumn(PublishedColumn? before, PublishedColumn after, bool isRewritten)
    {
        if (before is null)
            return after.FillsOldRows || isRewritten ? "was added with a value in the existing rows" : null;
        if (before.Name != after.Name)
            return "was renamed";
        if ((isRewritten && before.Version != after.Version) || (before.Type != after.Type && (before.Type, after.Type) is not (Text or Varchar, Text or Varchar)))
            return "was converted";
        return after.Labels.Take(before.Labels.Length).SequenceEqual(before.Labels) ? null : "has a type in which a value or field was renamed or dropped";
    }
}
