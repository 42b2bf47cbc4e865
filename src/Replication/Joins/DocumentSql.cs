using CdcService.Replication.Copying;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Joins;

/// <summary>Writes a document's queries. Keys and links are <see cref="RowKey"/>s, and a condition is on the root's rows.</summary>
internal sealed class DocumentSql(JoinNode root, JoinCatalog joins)
{
    /// <summary>Selects the documents, with a subquery for each member.</summary>
    public string Render(string condition) =>
        $"select {SelectList(root)} from {root.FromSql} where ({condition}) and {WhereOf(root)}";

    /// <summary>Selects the keys of some roots, in order and from after a key.</summary>
    public string Keys(string condition, string? after, int limit)
    {
        var key = List(root, root.Table.Key);
        var start = after is null ? "true" : After(after.Split('\0'));
        return $"select {key} from {root.FromSql} where ({condition}) and {start} order by {key} limit {limit}";
    }

    /// <summary>A query of a node's links. It fails if its columns cannot have one, as after an enum's label is renamed.</summary>
    public string ValuesOf(JoinNode node, IEnumerable<string> links)
    {
        var rows = links.Select(link => link.Split('\0').Zip(node.Links, (value, pair) => Literal(node, value, pair.Own)));
        return $"values {string.Join(", ", rows.Select(row => $"({string.Join(", ", row)})"))}";
    }

    /// <summary>The condition of the document's own <c>where</c>.</summary>
    public string Shown() => WhereOf(root);

    /// <summary>
    /// The condition for the roots that a node's rows with these links belong to. For the root they are keys. It ignores each
    /// <c>where</c> and <c>limit</c> on the way, since the change may be what moves a row in or out.
    /// </summary>
    public string Above(JoinNode node, IEnumerable<string> links)
    {
        var target = node.Parent ?? node;
        var matches = node.Links.Select((pair, i) => Compare(Name(target, pair.Parents), "=", $"cdc_links.column{i + 1}", pair.Parents));
        var condition = $"exists (select from ({ValuesOf(node, links)}) cdc_links where {string.Join(" and ", matches)})";
        for (var step = target; step.Parent is not null; step = step.Parent)
            condition = $"exists (select from {step.FromSql} where {JoinOf(step)} and {condition})";
        return condition;
    }

    // The line break ends a comment that the user's text may end with.
    private static string WhereOf(JoinNode node) => node.Definition.Where is { } where ? $"({where}\n)" : "true";

    private static string Name(JoinNode node, Column column) => $"{node.Alias}.{Sql.Identifier(column.Name)}";

    private static string List(JoinNode node, IEnumerable<Column> columns) =>
        string.Join(", ", columns.Select(column => Name(node, column)));

    /// <summary>An extension's operator may be off the search path, and one that a user has defined must not be chosen.</summary>
    private static string Compare(string left, string symbol, string right, Column column) =>
        $"{left} operator({column.DataType.OperatorSchema ?? "pg_catalog"}.{symbol}) {right}";

    private static string JoinOf(JoinNode node) => string.Join(
        " and ", node.Links.Select(pair => Compare(Name(node, pair.Own), "=", Name(node.Parent!, pair.Parents), pair.Parents)));

    private static string SelectList(JoinNode node)
    {
        var members = node.Members.Select(member => $"{MemberOf(member)} as {Sql.Identifier(member.Definition.Name)}");
        return string.Join(", ", node.Shown.Select(column => Name(node, column)).Concat(members));
    }

    private static string MemberOf(JoinNode node)
    {
        var join = node.Parent is { IsJunction: true } junction
            ? $"exists (select from {junction.FromSql} where {JoinOf(junction)} and {JoinOf(node)})"
            : JoinOf(node);
        var rows = $"select {SelectList(node)} from {node.FromSql} where {join} and {WhereOf(node)}";
        if (!node.IsMany)
            return $"(select pg_catalog.to_json(cdc_row.*) from ({rows}) cdc_row)";

        // The order must be total, so that the same rows always give the same array.
        var ties = node.Table.Key.Length > 0 ? List(node, node.Table.Key) : $"row({List(node, node.Table.AllColumns)})::text";
        var order = node.Definition.OrderBy is { } given ? $"{given}\n, {ties}" : ties;
        var limit = node.Definition.Limit is { } most ? $" limit {most}" : "";
        return $"pg_catalog.to_json(array(select pg_catalog.to_json(cdc_row.*) from ({rows} order by {order}{limit}) cdc_row))";
    }

    private string Literal(JoinNode node, string value, Column column) => $"({Sql.Literal(value[1..])}::{joins.TypeOf(node, column)})";

    private string After(string[] values)
    {
        var key = root.Table.Key;
        var literals = values.Zip(key, (value, column) => Literal(root, value, column)).ToList();
        if (Array.TrueForAll(key, column => column.DataType.OperatorSchema is null))
            return Compare($"({List(root, key)})", ">", $"({string.Join(", ", literals)})", key[0]);

        // A comparison of rows takes all its operators from one schema.
        var condition = "false";
        for (var i = key.Length - 1; i >= 0; i--)
            condition = $"({Test(i, ">=")} and ({Test(i, ">")} or {condition}))";
        return condition;

        string Test(int i, string symbol) => Compare(Name(root, key[i]), symbol, literals[i], key[i]);
    }
}
