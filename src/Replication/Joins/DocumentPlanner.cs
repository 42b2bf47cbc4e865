using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Joins;

/// <summary>Fits one document's definition to the published tables, or says why it does not fit.</summary>
internal sealed class DocumentPlanner
{
    private readonly DocumentNode _document;
    private readonly IReadOnlyList<PublishedTable> _published;
    private readonly TableCatalog _catalog;
    private readonly List<JoinNode> _nodes = [];
    private JoinCatalog _joins = new();

    private DocumentPlanner(DocumentNode document, IReadOnlyList<PublishedTable> published, TableCatalog catalog)
    {
        _document = document;
        _published = published;
        _catalog = catalog;
    }

    /// <exception cref="CdcException">The definition does not fit the tables.</exception>
    public static async Task<DocumentPlan> PlanAsync(
        DocumentNode document, SourceDatabase database, IReadOnlyList<PublishedTable> published, TableCatalog catalog,
        CancellationToken cancellationToken)
    {
        var planner = new DocumentPlanner(document, published, catalog);
        if (published.Any(table => (table.Schema, table.Name) == (DocumentNode.Schema, document.Name)))
            throw planner.Invalid("has the name of a table that is captured. Give it another");
        var names = document.All.SelectMany(node => new[] { node.Table, node.Through }).OfType<string>();
        var tables = names.Distinct().Select(planner.Find).ToList();
        await catalog.LoadAsync(database, tables, cancellationToken);
        planner._joins = await JoinCatalog.ReadAsync(database, tables, cancellationToken);
        planner.Add(document, parent: null);
        planner.NoteUsedColumns();
        var plan = new DocumentPlan(planner._nodes, planner._joins);
        try
        {
            await DocumentReader.RenderAsync(database, plan, condition: "false", _ => default, cancellationToken);
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e) && !ErrorPolicy.IsLockConflict(e))
        {
            throw planner.Invalid($"cannot be read: {e.MessageText}. Check its where, orderBy and on, and the role's right to select");
        }

        return plan;
    }

    private static List<string> NamesOf(IEnumerable<Column> columns) => [.. columns.Select(column => column.Name)];

    private CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"The document \"{_document.Name}\" {problem}.");

    private PublishedTable Find(string name)
    {
        var filter = new TableFilter([name]);
        var table = _published.FirstOrDefault(table => filter.Names(table.Schema, table.Name))
            ?? throw Invalid($"uses {name}, which is not captured. Check its spelling and case, and add it to source.tables");
        if (table.RowFilter is not null || table.Omitted != 0)
        {
            throw Invalid(
                $"uses {table}, of which only some changes are captured. Give it a replica identity, and publish all its changes");
        }

        return table;
    }

    private Column ColumnOf(JoinNode node, string name) =>
        node.Table.Find(name) ?? throw Invalid($"names the column \"{name}\", which {node} does not have or does not publish");

    private JoinNode NewNode(DocumentNode definition, string table, JoinNode? parent, bool isJunction)
    {
        var source = Find(table);
        var node = new JoinNode(_nodes.Count, definition, source, _catalog.Describe(source), parent) { IsJunction = isJunction };
        _nodes.Add(node);
        if (parent is not null)
            Join(node, parent, isJunction ? definition.ThroughOn : definition.On, setting: isJunction ? "throughOn" : "on");
        else if (node.Table.Key.Length > 0)
            node.Links = Array.ConvertAll(node.Table.Key, column => (column, column));
        else
            throw Invalid($"needs a key, and its root {node} has none. Add a primary key");
        return node;
    }

    private JoinNode Add(DocumentNode definition, JoinNode? parent)
    {
        var junction = definition.Through is { } through ? NewNode(definition, through, parent, isJunction: true) : null;
        var node = NewNode(definition, definition.Table, junction ?? parent, isJunction: false);
        node.IsMany |= junction is not null;

        var listed = definition.Columns?.Select(name => ColumnOf(node, name)).ToList();
        var key = parent is null ? node.Table.Key : [];
        node.Shown = Array.FindAll(node.Table.AllColumns, column => listed?.Contains(column) != false || key.Contains(column));
        node.Members.AddRange(definition.Include.Select(member => Add(member, node)));

        var names = NamesOf(node.Shown).Concat(definition.Include.Select(member => member.Name));
        if (names.CountBy(name => name).FirstOrDefault(name => name.Value > 1).Key is { } twice)
            throw Invalid($"has \"{twice}\" twice in \"{definition.Name}\". Rename the member, or list the columns without that one");
        return node;
    }

    private void Join(JoinNode node, JoinNode parent, IReadOnlyDictionary<string, string> given, string setting)
    {
        List<(string Own, string Parents)[]> joins = given.Count > 0
            ? [[.. given.Select(pair => (pair.Key, pair.Value))]]
            : _joins.JoinsBetween(node.Source.Oid, parent.Source.Oid);
        if (joins is not [var only])
        {
            var examples = joins.Select(join => $"{{ {string.Join(", ", join.Select(pair => $"\"{pair.Own}\": \"{pair.Parents}\""))} }}");
            var choices = joins.Count > 0 ? string.Join(" or ", examples) : $"{{ \"a column of {node}\": \"a column of {parent}\" }}";
            throw Invalid(
                $"has {(joins.Count > 0 ? "several ways" : "no foreign key")} to join {node} to {parent} for \"{node.Definition.Name}\". "
                + $"Set \"{setting}\" to {choices}");
        }

        node.Links = Array.ConvertAll(only, pair => (ColumnOf(node, pair.Own), ColumnOf(parent, pair.Parents)));
        var own = NamesOf(node.Links.Select(link => link.Own));
        node.IsMany = !_joins.AreUnique(node.Source.Oid, own);
        RequireOldLinks(node, own);
    }

    /// <summary>The server sends a deleted or moved row's old values only for the columns of its replica identity.</summary>
    private void RequireOldLinks(JoinNode node, List<string> links)
    {
        var source = node.Source;
        var identity = source.Columns.Where(column => column.IsIdentity).Select(column => column.Name).ToList();
        var isFull = source.IsPartitioned() ? Array.TrueForAll(source.Leaves, leaf => leaf.IsFull) : source.Identity == 'f';
        if (isFull || links.TrueForAll(identity.Contains))
            return;

        var tables = source.Leaves.Where(leaf => !leaf.IsFull).Select(leaf => leaf.Sql).Prepend(source.QuotedName()).DistinctBy(Unquoted);
        var fix = string.Join(' ', tables.Take(20).Select(table => $"ALTER TABLE {table} REPLICA IDENTITY FULL;"));
        if (!source.IsPartitioned() && node.Table.Key.Length > 0 && node.Links.All(link => !link.Own.IsNullable))
        {
            var index = Sql.Identifier(ShortName($"{source.Name}_identity"));
            var columns = string.Join(", ", links.Union(NamesOf(node.Table.Key)).Select(Sql.Identifier));
            fix += $" Or, to log less: CREATE UNIQUE INDEX CONCURRENTLY {index} ON {source.QuotedName()} ({columns});"
                + $" ALTER TABLE {source.QuotedName()} REPLICA IDENTITY USING INDEX {index};";
        }

        throw new CdcException(
            CdcErrorKind.Configuration,
            $"The document \"{_document.Name}\" cannot follow a row of {node} that is deleted or moved, "
            + $"since the server does not send its old {string.Join(", ", links)}. Run: {fix}");

        static string Unquoted(string name) => name.Replace("\"", "", StringComparison.Ordinal);

        static string ShortName(string name) => name[Math.Max(0, name.Length - 63)..];
    }

    /// <summary>The user's SQL is not parsed. A column counts as used if its name appears anywhere in it.</summary>
    private void NoteUsedColumns()
    {
        var sql = string.Join(' ', _document.All.SelectMany(node => new[] { node.Where, node.OrderBy }));
        foreach (var node in _nodes)
        {
            var named = node.Table.AllColumns.Where(column => IsNamed(column.Name));

            // The table's name may stand for the whole row.
            node.UsesMore = _joins.UnseenColumns(node).Append(node.Table.Name).Append($"cdc_{node.Index}").Any(IsNamed);

            // A member's rows are ordered by their key, or else by all their values.
            var ordering = node.Table.Key.Length > 0 ? node.Table.Key : node.Table.AllColumns;
            node.Used.UnionWith(NamesOf([.. node.Shown, .. named, .. ordering, .. node.Links.Select(link => link.Own)]));
            node.Parent?.Used.UnionWith(NamesOf(node.Links.Select(link => link.Parents)));
        }

        bool IsNamed(string name) => name.Contains('"') || sql.Contains(name, StringComparison.OrdinalIgnoreCase);
    }
}
