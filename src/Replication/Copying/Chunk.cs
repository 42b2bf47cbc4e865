using CdcService.Replication.Catalog;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Copying;

/// <summary>The rows that one query copies: a range of addresses, or a list of keys.</summary>
internal sealed record Chunk(PublishedTable Source, Table Table, string? Where, Segment? Range, string[]? Keys)
{
    /// <summary>Whether the chunk has a single address or key, so that it cannot be made smaller.</summary>
    public bool IsOneRow => (Keys?.Length ?? (Range!.End - Range.Next)) == 1;

    /// <summary>The table to read from: the leaf that the range is in, or else the published table itself.</summary>
    public (uint Oid, string Sql) Relation
    {
        get
        {
            var leaf = Array.Find(Source.Leaves, leaf => leaf.Oid == Range?.Leaf);
            return leaf is not null ? (leaf.Oid, leaf.Sql) : (Source.Oid, Source.QuotedName());
        }
    }

    /// <summary>
    /// What follows FROM. It has ONLY unless keys are read through a partitioned table, because the rows of a table's
    /// children by inheritance would otherwise be read under its name.
    /// </summary>
    public string From => Range is null && Source.IsPartitioned() ? Relation.Sql : $"only {Relation.Sql}";

    public string Condition() => Range?.Condition() ?? RowKey.Condition(Table, Keys!);

    public string Query()
    {
        var rows = $"{From} where {Condition()} and ({Source.RowFilter ?? "true"})";
        return $"select {CopyReader.SelectList(Table.AllColumns)} from {Filtered(rows, Source.Name, Where)}";
    }

    /// <summary>
    /// Adds the user's condition. It stands outside a subquery, so that no parenthesis in it can select more rows than
    /// the subquery has. The line break after it ends any comment that it contains.
    /// </summary>
    public static string Filtered(string rows, string name, string? where) =>
        where is null ? rows : $"(select * from {rows}) {Sql.Identifier(name)} where ({where}\n)";
}
