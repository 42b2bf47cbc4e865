using CdcService.Replication.Catalog;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Copying;

/// <summary>The rows that one query copies: a range of addresses, or a list of keys.</summary>
internal sealed record Chunk(PublishedTable Source, Table Table, string? Where, Segment? Range, string[]? Keys)
{
    /// <summary>Whether it cannot be made smaller.</summary>
    public bool IsOneRow => (Keys?.Length ?? (Range!.End - Range.Next)) == 1;

    /// <summary>The leaf that a range is in, or the table itself.</summary>
    public (uint Oid, string Sql) Relation => Array.Find(Source.Leaves, leaf => leaf.Oid == Range?.Leaf) is { } leaf ? (leaf.Oid, leaf.Sql) : (Source.Oid, Source.QuotedName());

    /// <summary>Without ONLY, a table's children by inheritance would be read under its name.</summary>
    public string From => Range is null && Source.IsPartitioned() ? Relation.Sql : $"only {Relation.Sql}";

    public string Condition() => Range?.Condition() ?? RowKey.Condition(Table, Keys!);

    public string Query()
    {
        var rows = $"{From} where {Condition()} and ({Source.RowFilter ?? "true"})";
        return $"select {CopyReader.SelectList(Table.AllColumns)} from {Filtered(rows, Source.Name, Where)}";
    }

    /// <summary>The user's condition stands outside, where no parenthesis in it can widen the rows. A comment in it ends at the line break.</summary>
    public static string Filtered(string rows, string name, string? where) => where is null ? rows : $"(select * from {rows}) {Sql.Identifier(name)} where ({where}\n)";
}
