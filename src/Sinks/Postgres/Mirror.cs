using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>One shape of a source table, and the target's table once it fits that shape. Columns are numbered as in the source.</summary>
internal sealed class Mirror
{
    public Mirror(Table source, TargetTable target)
    {
        Source = source;
        Target = target;
        Columns = [.. source.Columns.Select(column => target.Find(column.Name)!)];
        var all = Enumerable.Range(0, Columns.Length).ToList();
        Key = [.. all.Where(column => source.KeyColumns.Contains(source.Columns[column]))];
        Written = [.. all.Where(column => !Columns[column].IsGenerated)];
        ColumnList = Written.Length == 0 ? "" : $"({Sql.Names(Written.Select(column => Columns[column].Name))})";
        IsKeyUnique = target.Indexes.Exists(index => index.IsUnique && index.IsOn(source.KeyColumns.Select(column => column.Name)));
    }

    public Table Source { get; }

    public TargetTable Target { get; }

    /// <summary>The target's column for each of the source's.</summary>
    public TargetColumn[] Columns { get; }

    public int[] Key { get; }

    /// <summary>The columns that get the source's values: all but those that the target computes.</summary>
    public int[] Written { get; }

    /// <summary>The names of <see cref="Written"/>, for an INSERT or a COPY.</summary>
    public string ColumnList { get; }

    /// <summary>Whether the target refuses a second row with the same key.</summary>
    public bool IsKeyUnique { get; }

    /// <summary>Whether the table has had only copied rows since it was empty, so that further ones are probably new.</summary>
    public bool IsFresh { get; set; }

    /// <summary>
    /// Whether a change must be written in its turn. Foreign keys alone need that only where a key goes away, since that can
    /// cascade. Any other wrong order makes a statement fail, and the careful try then keeps the order of all.
    /// </summary>
    public bool KeepsOrderOf(Change change, bool isCareful)
    {
        if (!Target.State.IsWatched)
            return false;
        var removesKey = change.Operation == Operation.Delete || (Key.Length > 0 ? change.OldKey : change.Before) is not null;
        return Target.State.IsOrdered || isCareful || removesKey;
    }

    /// <summary>Whether another description of the table has the same shape. The stream repeats descriptions often.</summary>
    public bool Fits(Table table) =>
        table == Source
        || (table.Oid == Source.Oid
            && table.Columns.Select(MirroredColumn.Of).SequenceEqual(Source.Columns.Select(MirroredColumn.Of))
            && table.KeyColumns.Select(column => column.Name).SequenceEqual(Source.KeyColumns.Select(column => column.Name)));
}
