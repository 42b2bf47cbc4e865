using CdcService.Replication.Catalog;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Joins;

/// <summary>One use of a table in a document: the root, a member, or the junction table above a member.</summary>
/// <param name="Index">Its place among the document's nodes. The root's is zero.</param>
/// <param name="Definition">The root or the member. A junction has that of the member below it.</param>
/// <param name="Source">The table as it is published.</param>
/// <param name="Table">Its columns and key.</param>
/// <param name="Parent">Null for the root.</param>
internal sealed record JoinNode(int Index, DocumentNode Definition, PublishedTable Source, Table Table, JoinNode? Parent)
{
    /// <summary>The quoted name that the SQL gives it, which is its table's unless a node above has that.</summary>
    public string Alias { get; } = Sql.Identifier(Above(Parent).Any(node => node.Table.Name == Table.Name) ? $"cdc_{Index}" : Table.Name);

    /// <summary>The columns that tie a row to its parent. For the root they are its key, on both sides.</summary>
    public (Column Own, Column Parents)[] Links { get; set; } = [];

    public bool IsJunction { get; init; }

    /// <summary>Whether a parent can have several of its rows.</summary>
    public bool IsMany { get; set; }

    /// <summary>The columns that the document shows.</summary>
    public Column[] Shown { get; set; } = [];

    /// <summary>The members that hang from it, without their junctions.</summary>
    public List<JoinNode> Members { get; } = [];

    /// <summary>The names of the columns that the document can depend on.</summary>
    public HashSet<string> Used { get; } = [];

    /// <summary>Whether the document may depend on more than <see cref="Used"/>, so that no change can be skipped.</summary>
    public bool UsesMore { get; set; }

    /// <summary>A table's children by inheritance are published as tables of their own, so they are left out.</summary>
    public string FromSql => $"{(Source.IsPartitioned() ? "" : "only ")}{Source.QuotedName()} {Alias}";

    public override string ToString() => Source.ToString();

    private static IEnumerable<JoinNode> Above(JoinNode? parent) => parent is null ? [] : Above(parent.Parent).Prepend(parent);
}
